"""Remembering how a module was constructed, so that a model file can construct it again."""

import inspect
from abc import ABCMeta
from typing import Any


class RecordsArguments(ABCMeta):
    """Gives each instance `constructor_arguments`, so that no subclass has to describe itself."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        names = cls.__signature__.parameters
        instance.constructor_arguments = dict(zip(names, args, strict=False)) | kwargs
        return instance

    @property
    def __signature__(cls) -> inspect.Signature:
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])
