# One forecast of r, and a cluster for it. See docs/guide/clusters.md. To stop it or to run it again:
#     kubectl delete --cascade=foreground --ignore-not-found -f forecast-job.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: lildask-forecast
spec:
  # Seconds without a task, after which the operator deletes the cluster, whatever became of the job.
  idleTimeout: 300
  scheduler:
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: lildask:0.1.0
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          env:
            # The operator asks through `api`. Its other ways need its own Python and dask here.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.api", "distributed.http.scheduler.info",
                "distributed.http.health", "distributed.http.statics"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: lildask-forecast
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      serviceAccountName: default  # with workload identity, the account that may use the bucket
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: lildask:0.1.0
          # The operator sets DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME. Kubernetes restarts a
          # worker that dies, and one without a nanny waits for a late scheduler.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 2GiB, --no-nanny, --no-dashboard]
          env:
            - {name: OPENBLAS_NUM_THREADS, value: "1"}
            - {name: OMP_NUM_THREADS, value: "1"}
          envFrom:
            - secretRef: {name: lildask-storage, optional: true}
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
# Not a DaskJob, which neither replaces an evicted runner nor ends the cluster that it leaves.
apiVersion: batch/v1
kind: Job
metadata:
  name: lildask-forecast
spec:
  activeDeadlineSeconds: 21600
  # Each new runner resumes the store. An eviction does not count as a failure.
  backoffLimit: 2
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: default  # with workload identity, the account that may use the bucket
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: forecast
          image: lildask:0.1.0
          args: [lildask, forecast, "s3://my-bucket/galaxy.zarr", --mask, "s3://my-bucket/mask.zarr", --index-nside, auto, --realizations, "1000", --zarr, "s3://my-bucket/forecast.zarr", --resume]
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://lildask-forecast-scheduler:8786"}
            # The scheduler may need a new node, and the image on it.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 900s}
          envFrom:
            - secretRef: {name: lildask-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
