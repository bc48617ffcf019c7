# Scratch space that pods on all nodes share. It needs no bucket, and works as it is.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: scratch}
spec:
  storageClassName: larder
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 10Gi}   # the quota; raise it at any time
---
apiVersion: v1
kind: Pod
metadata: {name: writer}
spec:
  terminationGracePeriodSeconds: 1
  containers:
  - name: writer
    image: busybox:stable
    command: [sh, -c, "date > /data/hello && df -h /data && exec sleep 86400"]
    volumeMounts:
    - {name: data, mountPath: /data}
  volumes:
  - name: data
    persistentVolumeClaim: {claimName: scratch}
