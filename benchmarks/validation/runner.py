"""Repeat a simulation over data sets whose seeds come from the study's name."""

import zlib

import joblib
import numpy as np


def generators(name, count):
    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(max(round(count), 2))
    return [np.random.default_rng(seed) for seed in seeds]


def repeat(function, name, count):
    return joblib.Parallel()(joblib.delayed(function)(rng) for rng in generators(name, count))
