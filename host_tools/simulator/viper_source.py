"""Rewrites a viper function as plain Python that computes what a 32-bit board would.

Every integer result is wrapped to 32 bits, pointer loads are unsigned and stores truncate. Two
things that a board lets pass in silence raise instead: an index outside its buffer, and a shift
by less than 0 or more than 31.
"""

import ast
import copy
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

POINTER_MASKS = {"ptr8": 0xFF, "ptr16": 0xFFFF, "ptr32": 0xFFFFFFFF}
_NUMBERS = ("int", "uint", "bool")


def _fill(template: str, **parts: ast.expr) -> ast.expr:
    sources = {name: f"({ast.unparse(part)})" for name, part in parts.items()}
    return ast.parse(template.format(**sources), mode="eval").body


def _wrapped(value: ast.expr, kind: str) -> ast.expr:
    if kind == "uint":
        return _fill("{value} & 0xFFFFFFFF", value=value)
    return _fill("({value} + 0x80000000 & 0xFFFFFFFF) - 0x80000000", value=value)


class ViperFunction:
    """What the `viper` decorator was given."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        code = function.__code__
        annotations = {
            name: str(getattr(kind, "__name__", kind)) for name, kind in function.__annotations__.items()
        }
        self.argument_kinds = {
            name: annotations.get(name, "object") for name in code.co_varnames[: code.co_argcount]
        }


class Translation(ast.NodeTransformer):
    def __init__(self, viper: ViperFunction) -> None:
        self.callees: dict[str, ViperFunction] = {}
        self._globals = viper.function.__globals__
        self._kinds = dict(viper.argument_kinds)
        # It touches only numbers, pointers and other kernels, so numba can compile it.
        self.self_contained = all(kind in _NUMBERS or kind in POINTER_MASKS for kind in self._kinds.values())
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(viper.function))).body[0]
        if ast.get_docstring(definition):
            definition.body[0] = ast.Pass()
        definition.decorator_list, definition.returns = [], None
        for argument in definition.args.args:
            argument.annotation = None
        self.generic_visit(definition)
        self.source = ast.unparse(ast.fix_missing_locations(definition))

    def visit(self, node: ast.AST) -> Any:
        return self._expression(node)[0] if isinstance(node, ast.expr) else super().visit(node)

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        if isinstance(node.value, ast.Tuple) and isinstance(node.targets[0], ast.Tuple):
            pairs = [
                self._assignment(*pair) for pair in zip(node.targets[0].elts, node.value.elts, strict=True)
            ]
            targets, values = zip(*pairs, strict=True)
            return ast.Assign([ast.Tuple(list(targets))], ast.Tuple(list(values)))
        pairs = [self._assignment(target, copy.deepcopy(node.value)) for target in node.targets]
        # Of chained targets, a pointer's is the one whose value is masked.
        value = next((value for target, value in pairs if isinstance(target, ast.Subscript)), pairs[0][1])
        return ast.Assign([target for target, _ in pairs], value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return self.visit_Assign(ast.Assign([node.target], node.value)) if node.value else ast.Pass()

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        value = ast.BinOp(copy.deepcopy(node.target), node.op, node.value)
        return self.visit_Assign(ast.Assign([node.target], value))

    def visit_For(self, node: ast.For) -> ast.AST:
        if isinstance(node.target, ast.Name):
            counts = isinstance(node.iter, ast.Call) and ast.unparse(node.iter.func) == "range"
            self._kinds.setdefault(node.target.id, "int" if counts else "object")
        return self.generic_visit(node)

    def _assignment(self, target: ast.expr, value: ast.expr) -> tuple[ast.expr, ast.expr]:
        value, kind = self._expression(value)
        if isinstance(target, ast.Name):
            self._kinds.setdefault(target.id, kind)
            return target, value
        if isinstance(target, ast.Subscript):
            target, pointer_kind = self._element(target)
            if pointer_kind in POINTER_MASKS:
                value = _fill(f"_viper_word({{value}}) & {POINTER_MASKS[pointer_kind]}", value=value)
            return target, value
        return self._expression(target)[0], value

    def _element(self, node: ast.Subscript) -> tuple[ast.expr, str]:
        base, kind = self._expression(node.value)
        index = self._expression(node.slice)[0]
        if kind in POINTER_MASKS:
            # Python would count a negative index from the end.
            index = _wrapped(index, "uint")
        return ast.Subscript(base, index), kind

    def _expression(self, node: ast.expr) -> tuple[ast.expr, str]:
        """The rewritten expression, and its viper type."""
        match node:
            case ast.Constant(value=int()):
                return node, "int"
            case ast.Constant(value=None):
                return node, "object"
            case ast.Name():
                return self._name(node)
            case ast.Call():
                return self._call(node)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Subscript():
                element, kind = self._element(node)
                if kind not in POINTER_MASKS:
                    return element, "object"
                loaded = _fill("_viper_word({element})", element=element)
                return _wrapped(loaded, "int") if kind == "ptr32" else loaded, "int"
            case ast.UnaryOp(op=ast.Not()) | ast.Compare():
                self.generic_visit(node)
                return node, "bool"
            case ast.UnaryOp():
                node.operand, kind = self._expression(node.operand)
                return _wrapped(node, kind) if kind in _NUMBERS else node, kind
            case ast.BoolOp():
                values = [self._expression(value) for value in node.values]
                return ast.BoolOp(node.op, [value for value, _ in values]), values[0][1]
            case ast.IfExp():
                body, kind = self._expression(node.body)
                return ast.IfExp(self.visit(node.test), body, self.visit(node.orelse)), kind
        self.self_contained = False
        self.generic_visit(node)
        return node, "object"

    def _name(self, node: ast.Name) -> tuple[ast.expr, str]:
        if node.id in self._kinds:
            return node, self._kinds[node.id]
        if node.id.isupper() and type(self._globals.get(node.id)) is int:
            return ast.parse(str(self._globals[node.id]), mode="eval").body, "int"
        self.self_contained = False
        return node, "object"

    def _arithmetic(self, node: ast.BinOp) -> tuple[ast.expr, str]:
        (left, kind), (right, right_kind) = self._expression(node.left), self._expression(node.right)
        if kind not in _NUMBERS or right_kind not in _NUMBERS:
            return ast.BinOp(left, node.op, right), "object"
        if isinstance(node.op, ast.LShift | ast.RShift):
            right = _fill("_viper_shift({count})", count=right)
        kind = "uint" if kind == "uint" else "int"
        return _wrapped(ast.BinOp(left, node.op, right), kind), kind

    def _call(self, node: ast.Call) -> tuple[ast.expr, str]:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        arguments = [self._expression(argument) for argument in node.args]
        if name in _NUMBERS or name in POINTER_MASKS:
            return self._cast(*arguments[0], name), name
        node.args = [argument for argument, _ in arguments]
        callee = self._globals.get(name)
        if isinstance(callee, ViperFunction):
            self.callees[name] = callee
            wanted = callee.argument_kinds.values()
            node.args = [self._cast(*given, kind) for given, kind in zip(arguments, wanted, strict=True)]
        elif name not in ("range", "abs", "min", "max"):
            node.func = self.visit(node.func)
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node, "object"

    def _cast(self, value: ast.expr, kind: str, wanted: str) -> ast.expr:
        if kind == wanted or wanted == "object":
            return value
        if wanted == "bool":
            return _fill("bool({value})", value=value)
        if (wanted in POINTER_MASKS and kind in _NUMBERS) or (wanted in _NUMBERS and kind in POINTER_MASKS):
            raise TypeError(f"the simulator has no addresses: index the pointer, in {ast.unparse(value)}")
        if wanted in POINTER_MASKS:
            return _fill(f"_viper_{wanted}({{value}})", value=value)
        return _wrapped(_fill("_viper_word({value})", value=value), wanted)
