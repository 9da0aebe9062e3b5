"""One factor of a formula: which variables it reads, and how to evaluate it."""

from __future__ import annotations

import ast
import builtins
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._base.columns import narrow_float, plain, suggestion
from .._base.errors import SurveyError
from .._base.labels import check_comparisons, compared
from .._base.records import Unavailable, duplicate, record
from .._base.subsets import aligned, take_rows

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_MODULES = {"np": np, "pd": pd}
# Methods whose argument is a table to look values up in, however long it is.
LOOKING_UP = {"map", "replace", "isin"}
BY_POSITION = {
    *("shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill", "interpolate", "roll"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "gradient", "duplicated"),
}
# Functions whose value can jump with the last bit of an argument.
_JUMPING = {
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "replace"),
    *("floor", "ceil", "trunc", "sign", "heaviside"),
}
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
    by_position : bool
        Whether a function of the user's gives a row a value from its neighbours.
    """

    name: str
    code: str
    variables: tuple[str, ...]
    namespace: dict[str, Any]
    private: tuple[str, ...] | None = None
    by_position: bool = False

    @property
    def is_bare(self) -> bool:
        return self.code == "_v0"

    @property
    def is_plain(self) -> bool:
        """Whether this is a variable as it stands, perhaps marked as a factor."""
        return self.code in ("_v0", "C(_v0)")

    @property
    def n_passes(self) -> int:
        """How often stateful transforms must see the rows before this can be evaluated."""
        return 0 if self.is_plain else self._prepare()[2]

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
        environment = patsy.EvalEnvironment([self.namespace, _MODULES, {"_narrowed": _narrowed}])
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
    namespace = duplicate(resolver.namespace)
    check_comparisons(tree, {**namespace, **given}.get)
    code = ast.unparse(_Narrower(given, namespace).visit(tree))
    expression = Expression(name, code, tuple(resolver.variables), namespace)
    return replace(expression, by_position=_hides_a_lag(expression, list(given.values()), frame))


def is_users_own(value: Any) -> bool:
    """Whether this is a function, or a module of them, whose workings are not known here."""
    if isinstance(value, ModuleType):
        module = value.__name__
    elif callable(value) or hasattr(value, "predict") or hasattr(value, "transform"):
        module = getattr(value, "__module__", None) or type(value).__module__
    else:
        return False
    return module.split(".")[0] not in ("numpy", "pandas", "scipy", "patsy")


def _hides_a_lag(expression: Expression, given: list[Any], frame: pd.DataFrame) -> bool:
    """Whether a user's function names a lag or the like, or gives other values when rows are shuffled."""
    own = [each for each in expression.namespace.values() if is_users_own(each)]
    if not (own and given):
        return False

    def on(rows: Any) -> Any:
        taken = take_rows(data, rows)
        raw = expression.evaluate(taken, expression.learn(taken))
        return np.asarray(raw.data if hasattr(raw, "contrast") else raw)

    order = np.random.default_rng(0).permutation(len(frame))
    try:
        data = {v: _as_column(each, frame) for v, each in zip(expression.variables, given, strict=True)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first, second = on(np.arange(len(frame)))[order], on(order)
    except (ValueError, IndexError):  # it needs complete rows, or its fault is reported when it is fitted
        return False
    if any(BY_POSITION.intersection(each.__code__.co_names) for each in own if hasattr(each, "__code__")):
        return True
    if first.dtype.kind != "f" or first.shape != second.shape:
        return not pd.DataFrame(first.ravel()).equals(pd.DataFrame(second.ravel()))
    size = np.abs(first[np.isfinite(first)]).mean() if np.isfinite(first).any() else 0
    return not np.allclose(first, second, 1e-4, 1e-4 * size, equal_nan=True)  # sums round by their order


def _as_column(value: Any, frame: pd.DataFrame) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        value = aligned(value, frame, "The formula")
    return plain(pd.Series(value, index=frame.index)) if np.ndim(value) == 1 else value


def holds_rows(value: Any, n_rows: int) -> bool:
    """Whether something from the user's scope has a value for each row, and so acts as a column."""
    if isinstance(value, list):
        return len(value) == n_rows > 50  # shorter lists are levels or knots
    kinds = pd.Series | pd.DataFrame | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    return isinstance(value, kinds) and value.shape[:1] == (n_rows,)


def _narrowed(values: Any, dtype: str) -> Any:
    """A widened column as it was. Typed values, and the steps of a derivative, keep their precision."""
    narrow = values.astype(dtype)
    return narrow if np.array_equal(narrow, values, equal_nan=True) else values


class _Narrower(ast.NodeTransformer):
    """Columns are widened for arithmetic. Where one of single precision may be compared, it goes back."""

    def __init__(self, given: Mapping[str, Any], namespace: Mapping[str, Any]) -> None:
        self.given, self.namespace, self.form = given, namespace, ""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name):
            narrow = self.form and narrow_float(self.given.get(node.id))
            return ast.parse(self.form.format(node.id, narrow), mode="eval").body if narrow else node
        outer = self.form
        if compared(node):
            self.form = "{}.astype({!r})"
        elif isinstance(node, ast.Call) and self._may_compare(node):
            self.form = outer or "_narrowed({}, {!r})"
        self.generic_visit(node)
        self.form = outer
        return node

    def _may_compare(self, call: ast.Call) -> bool:
        function = self.namespace.get(getattr(call.func, "id", ""))
        named = (getattr(each, "id", "") for each in (*ast.walk(call.func), *call.args))
        return getattr(call.func, "attr", getattr(function, "__name__", None)) in _JUMPING or any(
            is_users_own(self.namespace.get(name)) for name in named
        )


class _Resolver(ast.NodeTransformer):
    def __init__(self, factor: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.factor, self.frame, self.scope = factor, frame, scope
        self.variables: list[str] = []
        self.namespace: dict[str, Any] = {}
        self.tables: list[ast.AST] = []

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            raise SurveyError(
                f"{self.factor} cannot be evaluated: patsy takes no lambdas or comprehensions. Define a "
                "function and call it by name."
            )
        value = self._statistic(node) if isinstance(node, ast.Call | ast.Subscript) else None
        if value is None:
            return super().visit(node)
        name = f"_statistic{len(self.namespace)}"
        self.namespace[name] = value
        return ast.Name(name, ast.Load())

    def _statistic(self, node: ast.expr) -> Any:
        """The value of code that sums up an outside column, as ``ref.mean()`` does, on all of its rows."""
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        n_rows = len(self.frame)
        if any(name == "Q" or name in self.frame.columns for name in names) or not any(
            holds_rows(self.scope.get(name), n_rows) for name in names
        ):
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = eval(ast.unparse(node), {**_MODULES, **self.scope})
        except Exception:  # it is evaluated again with the rest, and reported then
            return None
        is_table = isinstance(value, np.ndarray | pd.Series | pd.Index | list | tuple | dict)
        is_short = is_table and 2 * np.size(np.array(value, dtype=object)) <= n_rows
        return value if pd.api.types.is_scalar(value) or is_short else None

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            if getattr(node.func, "attr", None) in LOOKING_UP:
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
                f"{self.factor} is not a term here. For a random intercept, pass groups= to SurveyMixedGLM."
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
