"""A worker's scheduler in this process, with no Redis and no RQ."""

from contextlib import closing

from redis import Redis

from ftsync.config import load_config
from ftsync.queue.queues import served_by
from ftsync.queue.scheduler import Scheduler
from ftsync.queue.streams import StreamReader


class Clock:
    """Time passes only when the scheduler sleeps. `on_sleep` can act in that moment."""

    def __init__(self):
        self.now = 0.0
        self.on_sleep = lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self.on_sleep()


def scheduler_for(project, clock, queues=(), stopping=lambda: False):
    config = load_config(project.path)
    streams = StreamReader(Redis(unix_socket_path=str(project.folder / "none")), config.project)
    streams.state = "down"
    return Scheduler(config, served_by(config, queues), streams, stopping, clock)


def run_directly(scheduler, *, burst=True, max_idle_seconds=None):
    """Run each job as it is needed, as a worker does while Redis is down. Returns the jobs."""
    jobs = []
    scheduler.next_job(lambda: None, jobs.append, burst, max_idle_seconds)
    return jobs


def run_burst(project):
    with closing(scheduler_for(project, Clock())) as scheduler:
        run_directly(scheduler)
        assert not scheduler.left_behind
