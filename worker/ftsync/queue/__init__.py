"""All that touches Redis or RQ on the workers' side: streams, jobs, workers and their supervisor."""
