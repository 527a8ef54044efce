# One site. The ConfigMap `iesd-site` and the Secret `iesd-secrets` come from docs/deployment.md.
apiVersion: apps/v1
kind: StatefulSet # never two pods at once, which would both command the plant
metadata:
  name: iesd
spec:
  serviceName: iesd
  replicas: 1
  selector:
    matchLabels: { app: iesd }
  template:
    metadata:
      labels: { app: iesd }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: iesd
          image: iesd:0.3.0 # build it from deploy/Dockerfile and push it to your registry
          args: [run, /etc/iesd/site.toml]
          env:
            - { name: IESD_SECRETS_DIR, value: /etc/iesd-secrets }
          ports:
            - { name: http, containerPort: 9469 }
          readinessProbe: # not /healthz: the status page is needed most when that fails
            tcpSocket: { port: http }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 60
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: { cpu: 100m, memory: 400Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: site, mountPath: /etc/iesd, readOnly: true }
            - { name: secrets, mountPath: /etc/iesd-secrets, readOnly: true }
            - { name: state, mountPath: /var/lib/iesd }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: site, configMap: { name: iesd-site } }
        - { name: secrets, secret: { secretName: iesd-secrets } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: iesd
spec:
  clusterIP: None
  selector: { app: iesd }
  ports:
    - { name: http, port: 9469, targetPort: http }
