"""Brings each lab result of a steady plant from the time of its sample to the time of the scan.

    share now = the latest assay × what the flows' change implies + a random walk

The flows' change counts as if each node kept its recovery (`splits`), from the meters as they read
when the sample was taken. Each lab's own steps show how fast it walks, and how much of
the implied change it really makes (`estimator`). The balances then reconcile it as any reading.
"""
