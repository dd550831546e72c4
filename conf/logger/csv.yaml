# The curves as a table, in the run's csv/version_0/metrics.csv.
kind: csv
