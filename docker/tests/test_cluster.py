"""compose.cluster.yaml loses a worker, the leader of NATS, a worker's network and a front end."""

import re
import secrets

import numpy as np
import requests
from conftest import Project, eventually, inspect, run

# Large enough to go to S3 in parts, and for a fault to land in the middle of an analysis.
PRIOR = np.random.default_rng(1).normal(size=(30_000, 40))


def send_study(client):
    session = client.create_session("study", {"field": (200, 150)})
    session.set_observations("cores", values=[0.5, -0.2, 0.4], std=0.1)
    session.set_parameters("prior", "field", PRIOR)
    session.set_responses("prior", "cores", PRIOR[[10, 9000, 20_000]])
    return session


def submit(session, seed):
    return session.submit("prior", "cores", f"post-{seed}", method="enkf", seed=seed)


def log(container):
    return run("docker", "logs", "--timestamps", container).splitlines()


class Cluster:
    def __init__(self, compose):
        self.project = compose(
            "compose.cluster.yaml",
            "--scale=worker=2",
            NATS_PASSWORD=secrets.token_hex(16),
            S3_SECRET=secrets.token_hex(16),
            ASSIMILO_LEASE_SECONDS="4",
        )
        self.first = send_study(self.project.client("front-1"))
        self.second = self.project.client("front-2").session("study")
        self.workers = self.project.healthy("worker")
        self.ends = {}

    def read(self, analysis, wait=0):
        """Through the front end that did not accept it."""
        url = f"{self.project.url('front-2')}/v1/sessions/study/analyses/{analysis.id}"
        headers = {"Authorization": f"Bearer {self.project.token('front-2')}"}
        return requests.get(url, {"wait": wait}, headers=headers, timeout=wait + 60).json()

    def has_logged(self, worker, analysis, event):
        return any(analysis.id in line and event in line for line in log(worker))

    def caught_running(self):
        """A new analysis, and its worker, frozen in the middle of it."""
        for _ in range(10):
            analysis = submit(self.first, len(self.ends))
            self.ends[analysis.id] = None

            def begun(analysis=analysis):
                return [w for w in self.workers if self.has_logged(w, analysis, "analysis begun")]

            (worker,) = eventually(begun)
            run("docker", "kill", "--signal", "STOP", worker)
            if self.read(analysis)["status"] != "succeeded":
                return analysis, worker
            run("docker", "kill", "--signal", "CONT", worker)
            self.finish(analysis)
        raise AssertionError("every analysis ended before its worker could be caught")

    def finish(self, analysis):
        self.second.wait(analysis)
        self.ends[analysis.id] = self.read(analysis)

    def nats_leader(self):
        nodes = [node for n in (1, 2, 3) for node in self.project.containers(f"nats-{n}")]
        elected = "new stream leader for '$G > KV_assimilo'"
        return max((line, node) for node in nodes for line in log(node) if elected in line)[1]


def test_the_image_is_built_once():
    config = Project("compose.cluster.yaml", NATS_PASSWORD="a", S3_SECRET="b")("config")
    assert len(re.findall(r"^ {4}build:", config, re.MULTILINE)) == 1


def test_every_analysis_ends_once_as_on_one_host(compose):
    alone = compose("compose.yaml")
    cluster = Cluster(compose)
    (disk,) = cluster.project.containers("s3-disk")
    assert log(disk) == [], "the store's disk does not sync its writes"

    analysis, worker = cluster.caught_running()
    run("docker", "kill", worker)
    cluster.finish(analysis)
    (other,) = set(cluster.workers) - {worker}
    assert cluster.has_logged(other, analysis, "attempt=2")
    run("docker", "start", worker)

    analysis, worker = cluster.caught_running()
    leader = cluster.nats_leader()
    run("docker", "kill", leader)
    run("docker", "kill", "--signal", "CONT", worker)
    during_election = submit(cluster.first, len(cluster.ends))
    cluster.finish(analysis)
    cluster.finish(during_election)
    assert cluster.nats_leader() != leader
    run("docker", "start", leader)

    analysis, worker = cluster.caught_running()
    backend = f"{cluster.project.name}_backend"
    run("docker", "network", "disconnect", backend, worker)
    run("docker", "kill", "--signal", "CONT", worker)
    cluster.finish(analysis)
    run("docker", "network", "connect", backend, worker)
    eventually(lambda: cluster.has_logged(worker, analysis, "worker done"))

    # The worker that was cut off must now do them all.
    (other,) = set(cluster.workers) - {worker}
    run("docker", "stop", other)
    assert inspect(other)["State"]["ExitCode"] == 0
    queued = [submit(cluster.first, len(cluster.ends) + n) for n in range(2)]
    (front,) = cluster.project.containers("front-1")
    run("docker", "kill", front)
    run("docker", "start", front)
    for analysis in queued:
        cluster.finish(analysis)

    embedded = send_study(alone.client("assimilo"))
    restarted = cluster.project.client("front-1").session("study")
    analyses = restarted.analyses()
    assert [analysis.id for analysis in analyses] == list(cluster.ends)
    assert len(restarted.ensembles()) == len(analyses) + 1
    for seed, analysis in enumerate(analyses):
        assert cluster.read(analysis) == cluster.ends[analysis.id]
        embedded.wait(submit(embedded, seed))
        ours, theirs = (s.parameters(f"post-{seed}", "field") for s in (restarted, embedded))
        assert ours.tobytes() == theirs.tobytes()
