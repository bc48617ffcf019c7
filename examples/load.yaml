# Loads part of the CacheMount from s3.yaml into the caches of the GPU nodes. Follow it with: kubectl get cacheloads -w
apiVersion: larderfs.io/v1alpha1
kind: CacheLoad
metadata: {name: warm-train}
spec:
  mount: datasets
  paths: [train/]
  nodeSelector: {gpu: "true"}   # without it, the files go into the shared tier
