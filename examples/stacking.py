"""Stack scikit-learn models on the digits that scikit-learn ships: is the digit odd or even?"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier

from shm_torch import SHMStackingClassifier, SupportingHyperplaneLayer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--rows", type=int, default=700, help="to train on; qpth's time is cubic in it")
args = parser.parse_args()

X, digits = load_digits(return_X_y=True)
X, X_test, odd, odd_test = train_test_split(
    X / 16, digits % 2, train_size=args.rows, random_state=0
)
models = [
    ("logistic regression", LogisticRegression(max_iter=1000)),
    ("naive Bayes", GaussianNB()),
    ("decision tree", DecisionTreeClassifier(max_depth=4, random_state=0)),
]


def report(name, model, train, test):
    start = time.perf_counter()
    model.fit(*train)
    seconds = time.perf_counter() - start
    predicted = model(*test).detach().cpu().numpy() > 0 if callable(model) else model.predict(*test)
    print(f"  {name:34}{np.mean(predicted == odd_test):8.1%}{seconds:9.2f} s")


print(
    f"{len(X)} training rows, {len(X_test)} test rows".ljust(36)
    + "accuracy   fit time\nBase models"
)
for name, model in models:
    report(name, model, (X, odd), (X_test,))

# The combiner must learn from outputs on rows that the base models did not train on.
p = np.column_stack([cross_val_predict(m, X, odd, method="predict_proba")[:, 1] for _, m in models])
p_test = np.column_stack([m.predict_proba(X_test)[:, 1] for _, m in models])

print("Combiners, on out-of-fold outputs")
report("logistic stacking", LogisticRegression(), (p, odd), (p_test,))
x, y, labels, x_test, y_test = (
    torch.tensor(array, device=args.device) for array in (X, 2 * p - 1, odd, X_test, 2 * p_test - 1)
)
for solver in ("lowrank", "qpth"):
    if solver == "qpth" and not find_spec("qpth"):
        print("  SHM layer, qpth: not installed")
        continue
    layer = SupportingHyperplaneLayer(solver=solver).fit(x[:30], y[:30], labels[:30])  # warm up
    report(f"SHM layer, {solver}", layer, (x, y, labels), (x_test, y_test))

print("Estimators, base models included")
report("StackingClassifier", StackingClassifier(models), (X, odd), (X_test,))
report(
    "SHMStackingClassifier", SHMStackingClassifier(models, device=args.device), (X, odd), (X_test,)
)
