"""The `predict` step, against scikit-learn and LightGBM."""

import json
import pickle
import re

import lightgbm
import numpy as np
import pandas as pd
import pytest
from harness import built_plugin
from harness.gateway import edgehost
from sklearn.linear_model import LinearRegression

KINDS = {"x": "double", "count": "long", "flag": "boolean", "district": "string", "zone": "long"}
STREAM = """
[streams.s]
columns = { x = "double", speed = "double", district = "string" }
[[streams.s.steps]]
plugin = "predict"
files.model = "model"
"""


def sample(seed, rows=600):
    """Features with nulls, zeros and categories, and a target that depends on them all."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=rows) * random.choice([1, 0, np.nan], rows, p=[0.7, 0.15, 0.15]),
            "district": pd.Categorical(random.choice(["Centre", "Île Nord", "7", 'a,"b"', None], rows)),
            "count": random.integers(-3, 9, rows),
            "zone": pd.Categorical(random.integers(0, 70, rows) * 3 - 6),
            "flag": random.random(rows) > 0.5,
        }
    )
    effects = [frame.x.fillna(2), frame.x == 0, frame["count"] / 3, frame.flag, frame.zone.cat.codes % 4]
    return frame, sum(effects) + frame.district.cat.codes * 7 % 3 + 6


def train(frame, target, categories="auto", **settings):
    settings = {"verbose": -1, "num_threads": 1, "min_data_per_group": 3, "cat_smooth": 1, **settings}
    group = [len(frame)] if settings.get("objective") == "lambdarank" else None
    data = lightgbm.Dataset(frame, target, group=group, categorical_feature=categories)
    return lightgbm.train({"min_data_in_leaf": 3, **settings}, data, 12)


def unseen():
    """Rows to score, with categories that training did not have, and nulls where it had none."""
    frame = sample(seed=2, rows=300)[0].astype({"district": object, "zone": float, "count": float})
    frame.loc[::7, "district"], frame.loc[::11, "zone"] = "Sud", 1000
    frame.loc[::13, ["zone", "count"]] = np.nan
    return frame.astype({"district": "category", "zone": "category"})


def events_of(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


@pytest.fixture
def score(tmp_path):
    """The predictions of a model, which is a text, for a list of events."""

    def score(model, events, plugin="predict", **kinds):
        (tmp_path / "model").write_bytes(model.encode())
        (tmp_path / "events").write_text("\n".join(map(json.dumps, events)))
        columns = [word for name, kind in (KINDS | kinds).items() for word in ("--column", f"{name}={kind}")]
        done = edgehost(
            "plugin", "test", plugin, "--input=events", "--file=model=model", *columns, cwd=tmp_path
        )
        return [json.loads(line)["row"]["prediction"] for line in done.stdout.splitlines()]

    return score


def close_to(values):
    return pytest.approx(list(values), abs=1e-6, rel=0)


def squared_error(predicted, data):
    return predicted - data.get_label(), np.ones(len(predicted))


@pytest.mark.parametrize(
    "settings",
    [
        *({"objective": it} for it in ("l2", "l1", "huber", "fair", "quantile", "mape", "poisson", "gamma")),
        *({"objective": it} for it in ("tweedie", "binary", "xentropy", "xentlambda", "lambdarank")),
        {"objective": "binary", "sigmoid": 0.7},
        {"objective": "binary", "boosting": "rf", "bagging_freq": 1, "bagging_fraction": 0.7},
        {"objective": squared_error},
        {"reg_sqrt": True},
        {"boosting": "dart"},
        {"zero_as_missing": True},
        {"use_missing": False},
        {"max_cat_to_onehot": 100},
        {"min_gain_to_split": 1e9},
    ],
    ids=lambda settings: "-".join(f"{key}={getattr(it, '__name__', it)}" for key, it in settings.items()),
)
def test_a_lightgbm_model_scores_as_in_lightgbm(score, settings):
    frame, target = sample(seed=1)
    if settings.get("objective") in ("binary", "xentropy", "xentlambda", "lambdarank"):
        target = target > target.median()
    model = train(frame, target, **settings)
    assert score(model.model_to_string(), events_of(unseen())) == close_to(model.predict(unseen()))


@pytest.mark.parametrize("plugin", ["predict", built_plugin("predict")], ids=["embedded", "rebuilt"])
def test_a_classifier_gives_its_probability_even_if_its_file_was_saved_on_windows(score, plugin):
    frame, target = sample(seed=1)
    model = lightgbm.LGBMClassifier(n_estimators=12, verbose=-1, n_jobs=1).fit(frame, target > 10)
    text = "\ufeff" + model.booster_.model_to_string().replace("\n", "\r\n")
    assert score(text, events_of(unseen()), plugin) == close_to(model.predict_proba(unseen())[:, 1])


def test_categories_that_were_trained_as_plain_numbers_score_as_in_lightgbm(score):
    frame, target = sample(seed=1)
    model = train(frame[["x", "zone"]].astype(float).abs(), target, categories=["zone"])
    rows = pd.DataFrame({"x": 1.0, "zone": [*range(-2, 210), -0.5, 3.9, 1e6, np.nan]})
    assert score(model.model_to_string(), events_of(rows), zone="double") == close_to(model.predict(rows))


def test_categories_may_be_booleans_or_fractions_and_be_listed_in_any_order(score):
    frame, target = sample(seed=1)
    frame = frame.assign(flag=pd.Categorical(frame.flag), count=pd.Categorical(frame["count"] / 10))
    model = train(frame, target, categories=["zone", "flag", "district", "count"])
    assert score(model.model_to_string(), events_of(frame), count="double") == close_to(model.predict(frame))


def test_a_value_on_a_threshold_goes_the_way_it_does_in_lightgbm(score):
    frame, target = sample(seed=1)
    model = train(frame[["x"]], target)
    edges = model.trees_to_dataframe().threshold.dropna().to_numpy(float)
    rows = pd.DataFrame({"x": [*edges, *np.nextafter(edges, np.inf), *np.nextafter(edges, -np.inf), -0.0]})
    assert score(model.model_to_string(), events_of(rows)) == close_to(model.predict(rows))


def test_a_linear_model_scores_as_in_scikit_learn(score):
    frame, target = sample(seed=1)
    mean = frame.x.mean()

    def encoded(rows):
        return pd.get_dummies(rows.fillna({"x": mean}), columns=["district", "zone"], prefix_sep="=").assign(
            no_district=rows.district.isna()
        )

    model = LinearRegression().fit(encoded(frame), target)
    factors = dict(zip(model.feature_names_in_, model.coef_, strict=True))
    coefficients = {name: factors[name] for name in ("x", "count", "flag")} | {
        name: {str(it): factors[f"{name}={it}"] for it in frame[name].cat.categories}
        for name in ("district", "zone")
    }
    if_null = {"x": mean, "district": factors["no_district"]}
    text = json.dumps({"intercept": model.intercept_, "coefficients": coefficients, "if_null": if_null})
    rows = unseen().dropna(subset="zone").astype({"zone": int})
    expected = model.predict(encoded(rows).reindex(columns=list(factors), fill_value=0))
    assert score(text, events_of(rows)) == close_to(expected)


def test_a_null_without_a_stand_in_or_an_overflow_makes_a_linear_prediction_null(score):
    model = '{"coefficients": {"x": 2, "district": {"a": 1}}, "about": {"by": "hand"}}'
    events = [{"x": 1, "district": "a"}, {"district": "a"}, {"x": 1}, {"x": 1e308, "district": "a"}]
    assert score(model, events) == [3, None, None, None]


def test_a_running_gateway_maps_features_and_takes_up_a_changed_model(new_gateway):
    gateway = new_gateway(STREAM + 'with = { as = "y", features = { v = "speed" } }')
    (gateway.folder / "model").write_text('{"coefficients": {"v": 2}}')
    gateway.start().post("s", {"speed": 10})
    gateway.settle(s=1)
    (gateway.folder / "model").write_text('{"coefficients": {"v": 3}, "intercept": 1}')
    gateway.wait_for(lambda: "reloaded" in gateway.log, "the reload")
    gateway.post("s", {"speed": 10})
    gateway.settle(s=2)
    assert gateway.lake.column("silver/s", "y") == [20, 31]


def test_check_says_what_is_wrong_with_a_model(new_gateway):
    frame, target = sample(seed=1)
    frame = frame[["x", "district"]]
    model = train(frame, target)
    text = model.model_to_string()
    ordered = frame.assign(district=frame.district.cat.as_ordered())
    gateway = new_gateway(STREAM)
    for content, words in [
        ("", "neither linear JSON nor"),
        (pickle.dumps(model), "neither linear JSON nor"),
        (json.dumps(model.dump_model()), "cannot read its linear model"),
        (text[: len(text) // 3], "cut short"),
        (text[: text.index("end of parameters") - 20], "cut short"),
        (text[:-10], "pandas_categorical"),
        (re.sub(r"left_child=-?\d+", "left_child=0", text), "tree 0 is damaged"),
        (re.sub(r"split_feature=\d+", "split_feature=9", text), "tree 0 is damaged"),
        (train(frame, target.astype(int) % 3, objective="multiclass", num_class=3), "one output"),
        (train(frame, target, linear_tree=True), "linear_tree"),
        (train(ordered, target), "unordered"),
        ('{"coefficients": {"x": 1,}}', "line 1 column"),
        ('{"coefficients": {"x": "1"}}', "a coefficient is a number"),
        ('{"coefficients": {"x": 1}, "intercep": 1}', "unknown field `intercep`"),
        ('{"coefficients": {"x": 1}, "if_null": {"z": 0}}', 'if_null names "z"'),
        ('{"coefficients": {"sped": 1}}', 'did you mean "speed"'),
        ('{"coefficients": {"district": 1}}', 'takes a number for "district"'),
        (re.sub(r"(?s)Tree=3\n.*?(?=Tree=4\n)", "", text), "damaged"),
    ]:
        content = content.model_to_string() if isinstance(content, lightgbm.Booster) else content
        (gateway.folder / "model").write_bytes(content.encode() if isinstance(content, str) else content)
        error = gateway.run("check", code=2).stderr
        assert words in error and "test.toml:" in error


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (STREAM.replace('files.model = "model"', ""), "needs a model"),
        (STREAM.replace('"model"', '"absent"'), "absent"),
        (STREAM + 'with.features = { z = "speed" }', 'names the feature "z", and the model has only x'),
    ],
    ids=["no_model", "no_file", "stray_feature"],
)
def test_check_says_what_is_wrong_with_the_step(new_gateway, config, words):
    gateway = new_gateway(config)
    (gateway.folder / "model").write_text('{"coefficients": {"x": 1}}')
    assert words in gateway.run("check", code=2).stderr
