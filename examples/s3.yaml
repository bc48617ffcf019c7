# A bucket behind a claim, and a pod that lists it. Put in your bucket, region and keys.
apiVersion: v1
kind: Secret
metadata: {name: bucket}
stringData:
  AWS_ACCESS_KEY_ID: YOUR_KEY_ID
  AWS_SECRET_ACCESS_KEY: YOUR_SECRET_KEY
---
apiVersion: larderfs.io/v1alpha1
kind: CacheMount
metadata: {name: datasets}
spec:
  source:
    url: s3://YOUR_BUCKET/YOUR_PREFIX
    options:
      region: us-east-1
      # endpoint: http://minio.storage.svc:9000   # if it is not AWS
    secretRef: {name: bucket}
---
apiVersion: v1
kind: Pod
metadata: {name: reader}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: reader
    image: busybox:stable
    command: [sh, -c, "ls -l /data && exec sleep 86400"]
    volumeMounts:
    - {name: data, mountPath: /data}
  volumes:
  - name: data
    persistentVolumeClaim: {claimName: datasets}
