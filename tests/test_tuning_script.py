"""What turns a GPU's benchmarks into its profile."""

from pathlib import Path

from bench import tune
from xpcv._ground import tuning


def run_of(*jobs):
    def case(work, cores, sent):
        times = {"all cores": {"seconds": cores}, "with the transfer": {"seconds": sent}}
        return {"table": "gpu", "work": work, "others": times}

    return {"cases": {"other": {"table": "threads"}} | dict(enumerate(case(*job) for job in jobs))}


def test_the_threshold_leaves_the_smallest_loss():
    assert tune.threshold(run_of((1e6, 1, 9), (1e8, 2, 3), (1e10, 9, 1))) == (1e9, 1)
    assert tune.threshold(run_of((1e6, 1, 9), (1e8, 4, 1), (1e10, 4, 5))) == (1e7, 1.25)
    assert tune.threshold(run_of((1e6, 1, 9), (1e8, 2, 3)))[0] > 1e8


def test_it_rewrites_the_gpus_numbers_alone():
    source, names = Path(tuning.__file__).read_text(), {}
    for device in ("one GPU", "another"):
        source = tune.with_measured(source, tuning.Work(1, 2, 3, 4, 5e6, 6e9), 7e8, device)
    exec(source.replace("from .", "from xpcv._ground."), names)
    assert names["GPU"] == tuning.GPU._replace(prices=(1, 2, 3, 4, 5e6, 6e9))
    assert names["WORTH_A_GPU"] == 7e8 and names["CPU"] == tuning.CPU
    assert "Measured on another." in source and "one GPU" not in source
