"""Named arrays that a kernel takes as one argument.

A bundle keeps its arrays' addresses and lengths in a table, and a kernel is passed the table's
address alone. Python and kernels see the same memory.

It earns its place: on numba's own StructRef, which counts references at every access, the engine
gave the same results and took 25% to 31% longer for the SMN. Passing the arrays one by one costs
0.1 us each, which for the solver's sixty is more than a small plant takes to solve.

A kernel may write into a bundle's arrays, but must not return them: it does not own them.
"""

from ctypes import addressof, c_char
from typing import Any, ClassVar, NoReturn, Self, get_type_hints

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numpy.typing import NDArray

from rdr_stream.arrays import Bools, Floats, Ints, Places
from rdr_stream.jit import note_compiled

_DTYPES: dict[Any, str] = {Floats: "float64", Ints: "int64", Places: "uint32", Bools: "bool"}
note_compiled(__name__)


class Bundle:
    """Subclasses annotate their fields as `Floats`, `Ints`, `Places`, `Bools`, as bundles, or as
    `Annotated[Records, some records of that type]`. All arrays are flat."""

    _table: Ints
    _type: ClassVar["_BundleType"]
    _slots: ClassVar[dict[str, tuple[int, Any]]]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        kinds = {name: _kind(hint) for name, hint in hints.items() if name[0] != "_"}
        cls._slots = {name: (2 * i, kind) for i, (name, kind) in enumerate(kinds.items())}
        fields = tuple((name, _numba_type(kind)) for name, kind in kinds.items())
        cls._type = _BundleType(cls.__name__, fields)
        # numba's dispatcher looks for this first. `_typeof` gives the same, far more slowly.
        setattr(cls, "_numba_type_", cls._type)  # noqa: B010
        note_compiled(cls.__module__)

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        self = super().__new__(cls)
        table = np.zeros(2 * len(cls._slots), np.intp)
        vars(self).update(_table=table, _address=_address(table))
        return self

    @classmethod
    def blank(cls) -> Self:
        """Return one without contents, for a kernel that will not look into it."""
        return cls.__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._slots:
            slot, kind = self._slots[name]
            if isinstance(kind, np.dtype):
                value = np.asanyarray(value, kind, "C")
                value = value if value.flags.writeable else value.copy()
                self._enter(slot, value)
            else:
                self._table[slot] = value._address
        vars(self)[name] = value

    def allocate(self, length: int, names: str) -> None:
        """Give each of the fields, named with spaces between, an array of zeros."""
        for name in names.split():
            slot, kind = self._slots[name]
            vars(self)[name] = array = np.zeros(length, kind)
            self._enter(slot, array)

    def _enter(self, slot: int, array: NDArray[Any]) -> None:
        self._table[slot], self._table[slot + 1] = _address(array), array.size

    def __reduce__(self) -> NoReturn:
        raise TypeError("a copy would keep the original's addresses: use state() and restore()")


def _address(array: NDArray[Any]) -> int:
    """A small plant has hundreds of arrays, and `ctypes.data` takes several times as long."""
    return addressof(c_char.from_buffer(array.data)) if array.size else 0


def _kind(hint: Any) -> Any:
    """Return a field's dtype, or its class of bundle."""
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0].dtype
    return np.dtype(_DTYPES[hint]) if hint in _DTYPES else hint


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, np.dtype):
        return types.Array(from_dtype(kind), 1, "C")
    return kind._type


class _BundleType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields


@typeof_impl.register(Bundle)
def _typeof(bundle: Bundle, context: Any) -> _BundleType:
    return bundle._type


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: _BundleType) -> None:
        super().__init__(manager, bundle, cgutils.intp_t)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, bundle: _BundleType, name: str) -> Any:
        return dict(bundle.fields).get(name)


@unbox(_BundleType)
def _unbox(bundle: _BundleType, instance: Any, c: Any) -> Any:
    attribute = c.pyapi.object_getattr_string(instance, "_address")
    address = c.pyapi.number_as_ssize_t(attribute)
    c.pyapi.decref(attribute)
    return NativeValue(address)


@lower_getattr_generic(_BundleType)
def _field(context: Any, builder: Any, bundle: _BundleType, address: Any, name: str) -> Any:
    slot = 2 * list(dict(bundle.fields)).index(name)
    table = builder.inttoptr(address, cgutils.intp_t.as_pointer())
    start, length = (builder.load(cgutils.gep(builder, table, slot + i)) for i in range(2))
    for load in (start, length):  # Only Python changes a table, so no store calls for a reload.
        load.set_metadata("invariant.load", builder.module.add_metadata([]))
    field = dict(bundle.fields)[name]
    if isinstance(field, _BundleType):
        return start
    item = context.get_data_type(field.dtype)
    size = cgutils.intp_t(context.get_abi_sizeof(item))
    room = cgutils.alloca_once(builder, context.get_value_type(field))
    context.populate_array(
        context.make_array(field)(context, builder, ref=room),
        data=builder.inttoptr(start, item.as_pointer()),
        shape=[length],
        strides=[size],
        itemsize=size,
        meminfo=None,
    )
    return builder.load(room)
