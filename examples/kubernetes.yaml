# Two instances in front of your storage, with one quota in your Redis. Set the image and storage.url, then:
#
#   kubectl create secret generic bytegate --from-literal=redis-url=redis://:PASSWORD@redis:6379
#   kubectl apply -f examples/kubernetes.yaml
#
# A changed ConfigMap is reloaded. A changed Secret needs `kubectl rollout restart`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: bytegate
data:
  config.toml: |
    listen = "0.0.0.0:8080"
    workers = 2                        # the default is one for each core of the node
    watch = true                       # changes to this ConfigMap apply without a restart

    [storage]
    url = "http://storage:9000"

    [admin]
    listen = "0.0.0.0:8081"            # for probes and metrics; the Service leaves it out

    [timeouts]
    shutdown_delay = 10                # serves on until balancers have dropped a pod that is stopping
    drain = 30

    # Behind an Ingress, or a balancer that connects from addresses of its own:
    # [client]
    # trusted_proxies = ["10.0.0.0/24"]
    # proxy_protocol = true            # only if it passes on TCP; one that speaks HTTP sets X-Forwarded-For

    [buckets]
    uploads = { reset_after = "10m", limit = 100, file_size_limit = "500MB", max_file_size = "100MB" }

    [[routes]]
    methods = ["PUT", "POST", "PATCH"]
    path = "/*"
    buckets = ["uploads"]

    [[routes]]
    methods = ["GET", "HEAD", "OPTIONS", "DELETE"]
    path = "/*"
    buckets = []
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bytegate
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: bytegate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: bytegate
    spec:
      terminationGracePeriodSeconds: 55   # shutdown_delay, drain, and time to clear up
      automountServiceAccountToken: false
      enableServiceLinks: false           # or the Service would add BYTEGATE_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: bytegate
          image: registry.example/bytegate:0.1.0   # built from examples/Dockerfile
          env:
            - name: BYTEGATE_CONFIG
              value: /etc/bytegate/config.toml
            - name: BYTEGATE_REDIS_URL
              valueFrom:
                secretKeyRef:
                  name: bytegate
                  key: redis-url
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a file that is mounted with subPath never changes.
            - name: config
              mountPath: /etc/bytegate
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: bytegate
---
apiVersion: v1
kind: Service
metadata:
  name: bytegate
spec:
  type: LoadBalancer
  # Keeps the client's address. With the default, Cluster, clients share the quotas of the nodes' addresses.
  # Behind an Ingress, use type ClusterIP without this, and list the controller's pods in client.trusted_proxies.
  externalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: bytegate
  ports:
    - name: http
      port: 80
      targetPort: http
