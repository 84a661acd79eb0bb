# Two linked instances, dra1 and dra2, from one configuration. docs/install.md says what to change.
#
# A CSCF connects to each instance by its name, so each has a Service of its own. A StatefulSet of one pod makes sure
# that no two pods ever claim the same name.
apiVersion: v1
kind: List
items:
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: diagate
    data:
      diagate.toml: |
        [node]
        host = "dra1.ims.example.org"      # --set gives each pod its own
        realm = "ims.example.org"

        [[listen]]
        address = "tcp://0.0.0.0:3868"

        [admin]
        address = "0.0.0.0:9868"

        [[instance]]                       # --set names the other pod
        host = "dra2.ims.example.org"
        address = "tcp://dra2:3868"
        from = ["10.0.0.0/8"]              # the cluster's pod network

        [[client]]
        host = "*.ims.example.org"
        from = ["10.0.0.0/8"]

        [[pool]]
        name = "east"

          [[pool.server]]
          host = "hss1.ims.example.org"
          address = "tcp://hss1:3868"

        [[route]]
        realm = "ims.example.org"
        applications = ["cx", "sh"]
        pool = "east"

  - apiVersion: apps/v1
    kind: StatefulSet
    metadata:
      name: dra1
    spec:
      serviceName: dra1
      # Only the operator can see that the CSCFs are back on one instance, and that the other may restart.
      updateStrategy: {type: OnDelete}
      selector:
        matchLabels: {app.kubernetes.io/name: diagate, diagate/self: dra1}
      template:
        metadata:
          labels: {app.kubernetes.io/name: diagate, diagate/self: dra1, diagate/other: dra2}
          annotations: &scrape
            prometheus.io/scrape: "true"
            prometheus.io/port: "9868"
        spec: &pod
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 65532
            seccompProfile: {type: RuntimeDefault}
          affinity:
            podAntiAffinity:
              preferredDuringSchedulingIgnoredDuringExecution:
                - weight: 100
                  podAffinityTerm:
                    topologyKey: kubernetes.io/hostname
                    labelSelector: &both
                      matchLabels: {app.kubernetes.io/name: diagate}
          containers:
            - name: diagate
              image: diagate:0.2.0
              args:
                - run
                - --config=/etc/diagate/diagate.toml
                - --log-format=json
                - --set=node.host=$(SELF).ims.example.org
                - --set=instance.0.host=$(OTHER).ims.example.org
                - --set=instance.0.address=tcp://$(OTHER):3868
              env:
                - name: SELF
                  valueFrom:
                    fieldRef: {fieldPath: "metadata.labels['diagate/self']"}
                - name: OTHER
                  valueFrom:
                    fieldRef: {fieldPath: "metadata.labels['diagate/other']"}
              ports:
                - {name: diameter, containerPort: 3868}
                - {name: admin, containerPort: 9868}
              # A large subscriber table may take five minutes to load.
              startupProbe:
                httpGet: {path: /readyz, port: admin}
                periodSeconds: 2
                failureThreshold: 150
              readinessProbe:
                httpGet: {path: /readyz/traffic, port: admin}
                periodSeconds: 2
              livenessProbe:
                httpGet: {path: /healthz, port: admin}
                timeoutSeconds: 6
              # There is no CPU limit, because throttling would look like a slow HSS.
              resources:
                requests: {cpu: "1", memory: 256Mi}
                limits: {memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: config, mountPath: /etc/diagate, readOnly: true}
                - {name: state, mountPath: /var/lib/diagate}
          volumes:
            - name: config
              configMap: {name: diagate}
            - name: state
              emptyDir: {}

  - apiVersion: apps/v1
    kind: StatefulSet
    metadata:
      name: dra2
    spec:
      serviceName: dra2
      updateStrategy: {type: OnDelete}
      selector:
        matchLabels: {app.kubernetes.io/name: diagate, diagate/self: dra2}
      template:
        metadata:
          labels: {app.kubernetes.io/name: diagate, diagate/self: dra2, diagate/other: dra1}
          annotations: *scrape
        spec: *pod

  - apiVersion: v1
    kind: Service
    metadata:
      name: dra1
    spec:
      selector: {app.kubernetes.io/name: diagate, diagate/self: dra1}
      ports: &ports
        - {name: diameter, port: 3868, targetPort: diameter}

  - apiVersion: v1
    kind: Service
    metadata:
      name: dra2
    spec:
      selector: {app.kubernetes.io/name: diagate, diagate/self: dra2}
      ports: *ports

  - apiVersion: policy/v1
    kind: PodDisruptionBudget
    metadata:
      name: diagate
    spec:
      minAvailable: 1
      selector: *both
