apiVersion: 1
datasources:
  - name: iesd
    uid: iesd
    type: influxdb
    access: proxy
    url: ${INFLUX_URL}
    jsonData:
      dbName: ${INFLUX_DATABASE}
      httpMode: GET
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token ${INFLUX_TOKEN} # on InfluxDB 1.8, the token is user:password
