"""Arguments in messages, and steps on the command line and in the model file."""

import dataclasses
import pickle

import pytest

import xpcv
from xpcv._faces.cli.flags import as_flag
from xpcv._ground.spelling import spelling
from xpcv._ground.storage import SAVED
from xpcv._model_file.keys import KEYS
from xpcv._preprocess import Step, registry

from .helpers import regression

X, y = regression(20, 6)


def test_an_error_carries_its_argument():
    with pytest.raises(xpcv.ArgumentError) as caught:
        xpcv.cross_validate(X, y, 7)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.argument, error.value) == ("n_components", 7)
    assert str(error).startswith("n_components=7 is more than")
    with spelling(as_flag):
        assert str(error).startswith("--components 7 is more than")


def test_a_users_text_is_never_taken_for_an_argument():
    with spelling(as_flag), pytest.raises(ValueError, match="the one class n_components cv=3;"):
        xpcv.cross_validate_classes(X, ["n_components cv=3"] * 20)


def test_every_step_is_in_the_registry():
    public = (getattr(xpcv.preprocess, name) for name in xpcv.preprocess.__all__)
    steps = {item for item in public if isinstance(item, type) and issubclass(item, Step)}
    assert steps == set(registry.STEPS) == set(registry.BY_TAG.values())


@pytest.mark.parametrize("text", ["sg", "sg:5", "sg:5,2,1,1,1", "snv:2", "sg:a,b", "sg:4,2", "x"])
def test_a_misspelt_step_is_named(text):
    with pytest.raises(ValueError, match=f"'{text}' is no"):
        registry.steps_of(text)


@pytest.mark.parametrize("tag", sorted(set(KEYS) - {"separate models"}))
def test_the_model_file_has_a_key_for_every_field(tag):
    assert xpcv.load  # It brings the classes in.
    assert sorted(KEYS[tag].values()) == sorted(
        field.name for field in dataclasses.fields(SAVED[tag])
    )
