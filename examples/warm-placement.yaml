# A pod that prefers the nodes that have cached the CacheMount from s3.yaml.
apiVersion: v1
kind: Pod
metadata: {name: near-the-data}
spec:
  terminationGracePeriodSeconds: 1
  affinity:
    nodeAffinity:
      preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        preference:
          matchExpressions:
          # NAMESPACE.NAME; the CacheMount's status.warmLabel has the key.
          - {key: warm.larderfs.io/default.datasets, operator: Exists}
  containers:
  - name: reader
    image: busybox:stable
    command: [sh, -c, "ls -l /data && exec sleep 86400"]
    volumeMounts:
    - {name: data, mountPath: /data}
  volumes:
  - name: data
    persistentVolumeClaim: {claimName: datasets}
