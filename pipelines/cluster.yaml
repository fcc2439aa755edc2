# A study on SLURM. cluster.sh submits it, and docs/clusters.md explains it.
version: 1

entries:
  # Stand-ins for your own recordings, such as `wrist: /shared/study/*/*.cwa`.
  control: {count: 20, simulated: {seed: 100, duration: 3600, activity: 0.4}, metadata: {group: control}}
  patient: {count: 20, simulated: {seed: 200, duration: 3600, activity: 0.2}, metadata: {group: patient}}

cluster:
  jobqueue:
    kind: slurm
    jobs: 4              # kept at this number: a job that ends is replaced
    cores: 8             # of each job
    processes: 8         # a worker process on each core
    memory: 12GB         # of each job
    walltime: 01:00:00   # short jobs start sooner, and one that expires loses only the blocks in progress
    log_directory: logs
    # The network between your nodes; `ip -brief address` lists the names. Whoever can reach it can run code as you,
    # unless the tls line is in force.
    interface: ib0
    # queue: short
    # account: my-project
    # qos: long
    # constraint: avx2
  # patience: 300        # seconds for which nothing may run, and no job be known to be queued, before the run ends
  # tls: {ca_file: tls/cert.pem, cert: tls/cert.pem, key: tls/key.pem}
