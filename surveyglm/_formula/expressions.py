"""One factor of a formula: which variables it reads, and how to evaluate it."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._base.columns import narrow_float, suggestion
from .._base.errors import SurveyError
from .._base.labels import check_comparisons, compared
from .._base.records import Unavailable, record

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_MODULES = {"np": np, "pd": pd}
# Methods whose argument is a table to look values up in, however long it is.
_LOOKING_UP = {"map", "replace", "isin"}
_FROM_R = {
    "factor": "C()",
    "offset": "the argument offset=",
    "poly": "I(x**2) or bs()",
    "ns": "cr(x, df=4, constraints='center')",
}
_FROM_R |= {name: f"np.{name}()" for name in ("log", "exp", "sqrt")}


@record("expression")
@dataclass(frozen=True, eq=False)
class Expression:
    """A factor's code, with its variables renamed so that no column can hide a function.

    Attributes
    ----------
    name : str
        The factor as the user wrote it.
    code : str
        The same with ``_v0``, ``_v1``, ... in place of `variables`.
    namespace : dict
        What else the code takes from the user's scope.
    private : tuple or None
        The names in `namespace` that may hold respondents' values. None if that was not looked into.
    """

    name: str
    code: str
    variables: tuple[str, ...]
    namespace: dict[str, Any]
    private: tuple[str, ...] | None = None

    @property
    def is_bare(self) -> bool:
        return self.code == "_v0"

    @property
    def is_plain(self) -> bool:
        """Whether this is a variable as it stands, perhaps marked as a factor."""
        return self.code in ("_v0", "C(_v0)")

    def learn(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Run stateful transforms, such as ``center``, over the data and return what they learned."""
        factor, state, n_passes = self._prepare()
        for which in range(n_passes):
            self._guarded(factor.memorize_chunk, state, which, self._renamed(data))
            self._guarded(factor.memorize_finish, state, which)
        return state["transforms"]

    def evaluate(self, data: Mapping[str, Any], transforms: dict[str, Any]) -> Any:
        if self.is_bare:
            return data[self.variables[0]]
        factor, state, _ = self._prepare()
        return self._guarded(factor.eval, {**state, "transforms": transforms}, self._renamed(data))

    def _prepare(self) -> tuple[patsy.EvalFactor, dict[str, Any], int]:
        for value in self.namespace.values():
            if isinstance(value, Unavailable):
                value()
        factor = patsy.EvalFactor(self.code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self.namespace, _MODULES])
        return factor, state, self._guarded(factor.memorize_passes_needed, state, environment)

    def _renamed(self, data: Mapping[str, Any]) -> dict[str, Any]:
        return {f"_v{i}": data[name] for i, name in enumerate(self.variables)}

    def _guarded(self, call: Callable[..., Any], *args: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are dealt with by name afterwards
                return call(*args)
        except Exception as error:
            raise SurveyError(f"{self.name} cannot be evaluated: {error.__cause__ or error}") from error


def parse(name: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Expression:
    """Resolve each name in a factor to a column, to something in the user's scope, or to patsy's own."""
    if name == ".":
        raise SurveyError("A formula has no '.' for all other columns. Name each of them.")
    try:
        tree = ast.parse(name, mode="eval")
    except SyntaxError:
        raise SurveyError(f'{name} is not valid in a formula. Quote an awkward name: Q("{name}").') from None
    resolver = _Resolver(name, frame, scope)
    tree = resolver.visit(tree)
    given = {f"_v{i}": frame[v] if v in frame.columns else scope[v] for i, v in enumerate(resolver.variables)}
    check_comparisons(tree, given.get)
    code = ast.unparse(_Narrower(given).visit(tree))
    return Expression(name, code, tuple(resolver.variables), resolver.namespace)


def holds_rows(value: Any, n_rows: int) -> bool:
    """Whether something from the user's scope has a value for each row, and so acts as a column."""
    if isinstance(value, list):
        return len(value) == n_rows > 50  # shorter lists are levels or knots
    kinds = pd.Series | pd.DataFrame | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    return isinstance(value, kinds) and value.shape[:1] == (n_rows,)


class _Narrower(ast.NodeTransformer):
    """Columns are widened for arithmetic. In a comparison one of single precision goes back to it."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given, self.comparing = given, False

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name):
            narrow = self.comparing and narrow_float(self.given.get(node.id))
            return ast.parse(f"{node.id}.astype({narrow!r})", mode="eval").body if narrow else node
        outer, self.comparing = self.comparing, self.comparing or bool(compared(node))
        self.generic_visit(node)
        self.comparing = outer
        return node


class _Resolver(ast.NodeTransformer):
    def __init__(self, factor: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.factor, self.frame, self.scope = factor, frame, scope
        self.variables: list[str] = []
        self.namespace: dict[str, Any] = {}
        self.tables: list[ast.AST] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            if getattr(node.func, "attr", None) in _LOOKING_UP:
                self.tables += node.args[-1:]
            return self.generic_visit(node)
        called = node.func.id
        if called == "Q" and len(node.args) == 1:
            return self._resolve(self._quoted(node.args[0]), node)
        if callable(self.scope.get(called)) and called not in ("C", "I"):
            self.namespace[called] = self.scope[called]
        elif called not in self.scope and called in _FROM_R:
            raise SurveyError(f"The formula calls {called}(), as in R. Use {_FROM_R[called]}.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _quoted(self, node: ast.expr) -> Any:
        try:
            return eval(ast.unparse(node), dict(self.scope))  # a formula is the user's own code
        except Exception as error:
            raise SurveyError(f"In {self.factor}, Q() needs the name of a column: {error}") from None

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = getattr(node.value, "id", "")
        module = self.scope.get(name, _MODULES.get(name))
        if isinstance(module, ModuleType) and name in self.frame.columns and hasattr(module, node.attr):
            self.namespace[name] = module
            return node
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """What a column indexes is a table too."""
        if any(getattr(each, "id", None) in self.frame.columns for each in ast.walk(node.slice)):
            self.tables.append(getattr(node.value, "value", node.value))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Python reads two habits from R as operations on bits."""
        if isinstance(node.op, ast.BitXor) and type(getattr(node.right, "value", None)) is int:
            raise SurveyError(
                f"In {self.factor}, ^ is Python's exclusive or. Write ** for a power, as in I(x**2)."
            )
        if isinstance(node.op, ast.BitOr) and isinstance(node.left, ast.Constant):
            raise SurveyError(
                f"{self.factor} is not a term here. For a random intercept use SampleLikelihoodVarComp."
            )
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._resolve(node.id, node)

    def _resolve(self, name: Any, node: ast.AST) -> ast.AST:
        value = self.scope.get(name)
        is_whole_factor = isinstance(value, pd.Series) and self.factor in (name, f"C({name})")
        has_rows = is_whole_factor or (holds_rows(value, len(self.frame)) and node not in self.tables)
        if name in self.frame.columns or has_rows:
            if name not in self.variables:
                self.variables.append(name)
            return ast.Name(f"_v{self.variables.index(name)}", ast.Load())
        if name in self.scope:
            self.namespace[name] = self.scope[name]
        elif (
            not isinstance(node, ast.Name)
            or name == self.factor
            or not (name in _PATSY_NAMES or name in _MODULES or hasattr(builtins, str(name)))
        ):
            hint = suggestion(name, self.frame.columns)
            if self.factor in self.frame.columns:
                hint = f' Write Q("{self.factor}") for a name that is not a Python identifier.'
            raise SurveyError(f"The formula uses {name!r}, and the data have no such column.{hint}")
        return node
