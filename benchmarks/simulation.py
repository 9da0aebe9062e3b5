"""Running seeded draws on every core."""

import multiprocessing
import os
import warnings

import numpy as np
import pandas as pd

import surveyglm as sg


def _one(job):
    function, setting, seed = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SurveyWarning)
        return function(np.random.default_rng(seed), *setting)


def simulate(function, settings, draws, seed):
    """For each setting, a frame with a row for each dict that ``function(rng, *setting)`` draws."""
    os.environ["OMP_NUM_THREADS"] = "1"  # the workers are the parallelism
    with multiprocessing.get_context("spawn").Pool() as pool:
        return {
            setting: pd.DataFrame(
                pool.map(_one, [(function, setting, (seed, i, k)) for k in range(draws)], 20)
            )
            for i, setting in enumerate(settings)
        }
