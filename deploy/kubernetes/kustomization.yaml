# Workers for Kafka in and out: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [workers.yaml]

images:
  - name: rdr-stream
    newName: rdr-stream  # where you pushed the image
    newTag: 0.1.0

# Each edit gives the ConfigMap a new name, which rolls the workers.
configMapGenerator:
  - name: rdr-stream-settings
    files: [settings.toml]
  - name: rdr-stream-plants
    files: [plants/header.toml]
