"""Stack frozen specialist networks and a scikit-learn model on the digits images.

Each network has seen only some of the digits, so it is confidently wrong on the others. The gate
looks at the image and learns whom to ask.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SupportingHyperplaneLayer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=150)
args = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.target))
images = torch.tensor(digits.images / 16, dtype=torch.float32)[order, None].to(args.device)
labels = torch.tensor(digits.target)[order].to(args.device)
# The head needs rows that the base models have not trained on.
(x_base, x_head, x_test), (d_base, d_head, d_test) = images.chunk(3), labels.chunk(3)


def specialist(known):
    features = nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(288, 24), nn.ReLU()
    )
    network = nn.Sequential(features, nn.Dropout(0.1), nn.Linear(24, 10)).to(args.device)
    rows = torch.isin(d_base, torch.tensor(known, device=args.device))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(args.steps):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(x_base[rows]), d_base[rows]).backward()
        optimiser.step()
    return network


networks = {
    "low": specialist([0, 1, 2, 3]),
    "middle": specialist([3, 4, 5, 6]),
    "high": specialist([6, 7, 8, 9]),
}
bayes = GaussianNB().fit(x_base.flatten(1).cpu(), d_base.cpu())

ensemble = SHMEnsemble(networks | {"bayes": bayes}, SupportingHyperplaneLayer(gate=nn.Flatten()))
ensemble.fit(DataLoader(TensorDataset(x_head, d_head), batch_size=128), verbose=True)


def probabilities(x):
    from_bayes = torch.tensor(bayes.predict_proba(x.flatten(1).cpu())).float()
    return torch.stack([*(net(x).softmax(1).cpu() for net in networks.values()), from_bayes], 1)


test = probabilities(x_test)
logistic = LogisticRegression(max_iter=1000).fit(probabilities(x_head).flatten(1), d_head.cpu())
predictions = dict(zip(ensemble.names, test.argmax(2).T, strict=True)) | {
    "averaging": test.mean(1).argmax(1),
    "logistic stacking": torch.tensor(logistic.predict(test.flatten(1))),
    "SHMEnsemble": ensemble.predict(x_test).cpu(),
}
for name, predicted in predictions.items():
    print(f"{name:20}{(predicted == d_test.cpu()).float().mean():7.1%}")

explanation, digit = ensemble.explain(x_test[:1]), int(d_test[0])
print(f"\nWhat each model adds to the margin of class {digit}, on a test image of that digit:")
for name in explanation.names:
    print(f"{name:20}{explanation[name][0, digit]:+7.2f}")
