"""Make a list of named models part of an estimator's parameters, tags and metadata routing."""

from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Bunch, Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from .migration import refuse_absent_arguments


class NamedModels(BaseEstimator):
    estimators: list[tuple[str, Any]]

    @property
    def named_estimators(self) -> Bunch:
        return Bunch(**self._named())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep)
        for name, model in self._named().items() if deep else ():
            params[name] = model
            if hasattr(model, "get_params"):
                params |= {f"{name}__{key}": value for key, value in model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        self.estimators = params.pop("estimators", self.estimators)
        own = {key.partition("__")[0] for key in params} - self._named().keys()
        refuse_absent_arguments(self, own)
        if params.keys() & self._named().keys():
            self.estimators = [(name, params.pop(name, model)) for name, model in self.estimators]
        return super().set_params(**params)

    def get_metadata_routing(self) -> MetadataRouter:
        router = MetadataRouter(owner=self).add_self_request(self)
        for name, model in self._active().items():
            router.add(
                **{name: model}, method_mapping=MethodMapping().add(caller="fit", callee="fit")
            )
        return router

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = [each.input_tags for each in self._model_tags()]
        tags.input_tags.allow_nan = all(each.allow_nan for each in inputs)
        tags.input_tags.sparse = all(each.sparse for each in inputs)
        tags.input_tags.pairwise = any(each.pairwise for each in inputs)
        return tags

    def _model_tags(self) -> list[Tags]:
        models = self._active().values()
        return [get_tags(model) for model in models if isinstance(model, BaseEstimator)]

    def _named(self) -> dict[str, Any]:
        try:
            return dict(self.estimators)
        except (TypeError, ValueError):  # `fit` says what is wrong
            return {}

    def _active(self) -> dict[str, Any]:
        return {n: m for n, m in self._named().items() if not (isinstance(m, str) and m == "drop")}

    def _check_estimators(self) -> None:
        names = self._named()
        if not self._active() or len(names) != len(self.estimators):
            raise ValueError(
                "estimators must be a list of (name, estimator) pairs with distinct names, of "
                "which at least one is not 'drop'."
            )
        for name in names:
            if not isinstance(name, str) or "__" in name or name in self.get_params(deep=False):
                raise ValueError(
                    f"Rename estimator {name!r}: it has '__' or is a parameter's name."
                )
