import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import pytest
import support

import pylme4gm as gm

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def trial():
    return support.make_trial()


@pytest.fixture(scope="session")
def binary_fit():
    return support.binomial(support.make_trial())


@pytest.fixture(scope="session")
def count_fit():
    return gm.glmer_nb(support.COUNT, support.make_trial())


@pytest.fixture(scope="session")
def epil_fit():
    return gm.glmer_nb(support.EPIL, support.public_data("MASS::epil"))


@pytest.fixture(scope="session")
def toenail_fit():
    return support.binomial(gm.read_data("HSAUR3::toenail"), support.TOENAIL, event="moderate or severe")
