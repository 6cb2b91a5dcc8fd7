# The web server and the workers, scaled apart on one Postgres. docs/operations.md shows the secret that they read.
# A pod's data folder is only a cache. Every key is in that secret (one of your own as CRASHCASE_EVIDENCE_KEY, with
# CRASHCASE_RETIRED_KEYS), or encrypted in Postgres (those that `key rotate` retires).
apiVersion: apps/v1
kind: Deployment
metadata:
  name: crashcase-web
spec:
  replicas: 2
  selector:
    matchLabels: {app: crashcase, role: web}
  template:
    metadata:
      labels: {app: crashcase, role: web}
    spec:
      automountServiceAccountToken: false
      # Its variables would be called CRASHCASE_…, like the settings.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: web
          image: crashcase
          args: [serve]
          envFrom:
            - secretRef: {name: crashcase}
          env:
            - {name: CRASHCASE_WORKERS, value: "0"}
            - {name: CRASHCASE_LOG_FORMAT, value: json}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 30
          # Sentry never resends, so the pod goes on answering until the service has stopped sending to it.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/crashcase}
      volumes:
        - {name: data, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: crashcase
spec:
  selector: {app: crashcase, role: web}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: crashcase-worker
spec:
  replicas: 1
  selector:
    matchLabels: {app: crashcase, role: worker}
  template:
    metadata:
      labels: {app: crashcase, role: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext: {fsGroup: 10001}
      # A sidecar (Kubernetes 1.29 or later), which starts before the worker and stops after it. It is privileged,
      # so give these pods nodes of their own. It listens on a socket in the pod, and on no port.
      initContainers:
        - name: docker
          image: docker:27-dind
          restartPolicy: Always
          args: [dockerd, "--host=unix:///run/sandbox/docker.sock", --group=10001]
          securityContext: {privileged: true}
          startupProbe:
            exec: {command: [docker, "--host=unix:///run/sandbox/docker.sock", info]}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          resources:
            requests: {cpu: "2", memory: 3Gi}
          volumeMounts:
            - {name: socket, mountPath: /run/sandbox}
            - {name: images, mountPath: /var/lib/docker}
      containers:
        - name: worker
          image: crashcase
          args: [worker]
          envFrom:
            - secretRef: {name: crashcase}
          env:
            - {name: DOCKER_HOST, value: "unix:///run/sandbox/docker.sock"}
            - {name: CRASHCASE_WORKER_LISTEN, value: "0.0.0.0:8081"}
            - {name: CRASHCASE_LOG_FORMAT, value: json}
          ports:
            - {name: health, containerPort: 8081}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            initialDelaySeconds: 30
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /run/sandbox}
            - {name: data, mountPath: /var/lib/crashcase}
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: images, emptyDir: {}}
        - {name: data, emptyDir: {}}
