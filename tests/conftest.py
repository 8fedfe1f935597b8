import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the suite runs on several workers


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that torch has imported
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def mnist_folder():
    folder = os.environ.get("DECENTORCH_DATA")
    if not folder or not any(Path(folder).rglob("train-images*")):
        pytest.skip("MNIST is absent: set DECENTORCH_DATA to a folder with its IDX files")
    return Path(folder).resolve()
