from typing import Annotated, Literal

import pytest
from pydantic import Field

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.schema import ForeignSchema, Number, Positive, Schema, Triple, check_version, validate


class Ball(Schema):
    type: Literal["ball"]
    radius: Positive
    colour: Number | Triple = 1.0


class Box(Schema):
    type: Literal["box"]
    size: Triple


class Shapes(Schema):
    version: Literal[1]
    shapes: list[Annotated[Ball | Box, Field(discriminator="type")]]


def test_every_bad_field_is_named_in_one_message():
    shapes = [
        {"type": "ball", "radius": None, "color": 1},
        {"type": "box", "size": [1, 2]},
        {"type": "box"},
        {"type": "cone"},
        {},
        3,
        {"type": "box", "size": [1, float("nan"), 1e40]},
    ]
    with pytest.raises(InputError) as raised:
        validate(Shapes, {"version": "1", "shapes": shapes}, "a.json", "Mend it.")
    assert str(raised.value).split("; ") == [
        'a.json: version should be 1, not "1"',
        "shapes[0].radius should be a number, not null",
        "shapes[0].color is not a known key",
        "shapes[1].size should have 3 or more entries, not 2",
        "shapes[2].size is missing",
        "shapes[3].type should be one of 'ball', 'box', not 'cone'",
        "shapes[4].type is missing",
        "shapes[5] should be an object, not 3",
        "shapes[6].size[1] should be a finite number, not NaN",
        "shapes[6].size[2] should be a number within ±1e+30, not 1e+40. Mend it.",
    ]


def test_a_long_list_of_faults_is_counted():
    with pytest.raises(InputError, match="and 80 more"):
        validate(Shapes, {"version": 1, "shapes": [{}] * 100}, "a.json", "")


def test_other_tools_may_add_keys_and_quote_numbers():
    class Frame(ForeignSchema):
        fl_x: Positive

    frame = validate(Frame, {"fl_x": "2.5", "sharpness": 3}, "a.json", "")
    assert frame.fl_x == 2.5
    assert frame.model_extra == {"sharpness": 3}


def test_only_a_later_version_asks_for_an_upgrade():
    check_version({"format_version": "2"}, "format_version", 1, "a.json")
    with pytest.raises(InputError, match=r"format version 2, .* up to 1\. Upgrade"):
        check_version({"format_version": 2}, "format_version", 1, "a.json")
