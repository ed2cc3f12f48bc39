"""Redis and RQ: streams, queues, jobs, workers and their supervisor."""
