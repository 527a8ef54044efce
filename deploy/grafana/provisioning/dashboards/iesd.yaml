apiVersion: 1
providers:
  - name: iesd
    type: file
    folder: iesd
    options:
      path: /etc/grafana/iesd
