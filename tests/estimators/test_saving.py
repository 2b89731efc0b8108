import pytest
from helpers import close
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB

from shm_torch import SHMStackingClassifier
from shm_torch.estimators import classifier


def test_an_interrupted_estimator_keeps_its_earlier_fit(monkeypatch):
    X, y = load_iris(return_X_y=True)
    model = SHMStackingClassifier([("nb", GaussianNB())], gate="linear").fit(X, y)
    expected = model.predict_proba(X)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(classifier, "new_head", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :2], y > 0)
    close(model.predict_proba(X), expected, 0)
