# A small simulated cohort, with lost packets and saturated peaks, so that a first run needs no download:
#
#     rnsgp run data_catalog.yaml -o out.zarr
#
# docs/catalog.md describes every key.
version: 1

defaults:
  model: auto        # every setting comes from the data, channel by channel
  metadata:
    placement: lower back

entries:
  control:
    count: 3         # subjects control-001 to control-003, with the seeds 100 to 102
    recording: morning
    simulated: {seed: 100, duration: 120, activity: 0.4, cadence: 1.9, vigour: 0.32, dropouts: 0.02, saturation: 1.35}
    metadata: {group: control}

  patient:
    count: 3
    recording: morning
    simulated: {seed: 200, duration: 120, activity: 0.2, cadence: 1.5, vigour: 0.2, dropouts: 0.02}
    metadata: {group: patient}

  # Your own recordings, with a folder for each subject:
  #
  # study:
  #   path: recordings/*/*.csv
  #   join: true     # walk_acc.csv and walk_gyro.csv become one recording
  #   metadata: {placement: wrist}
