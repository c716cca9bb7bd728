"""Random programs either equal PyTorch on each back end, or are refused when they are recorded."""

import random
import re

import pytest
import torch

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes
from spinqsd_tn.kernels.cuda.fusing import FusedRunner
from spinqsd_tn.kernels.einsum import contract, sum_of
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.kernels.record.program import Form, Signature
from spinqsd_tn.kernels.record.recorder import recorded, recorded_for_batch
from spinqsd_tn.kernels.trees import flatten
from spinqsd_tn.mps import linalg
from tests.blocks import needs_compiler
from tests.counting import THOROUGH, fuse_at_once
from tests.emulator import DEVICE, emulated
from tests.packages import given, settings, st

pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated on 0-D tensors")
BATCH = 7  # no other length is a multiple of it
MORE = 15 if THOROUGH else 1  # times as many programs
NAMES = {"torch": torch, "linalg": linalg, "contract": contract, "sum_of": sum_of}
NAMES["nested"] = routine(lambda x, y: (x.mT, x * y.real, y.conj()))
# x and y stand for tensors, i and j for axes, and the others for what `statement` says.
EXPRESSIONS = """
    x + y; x - y; x * y; x / (y * y.conj() + 1); 0.5 * x - c; (2 - 1j) / (x.square() + 9); -x
    x.conj(); x.real; x.imag; x.to(a.dtype); x.exp(); x.sin(); x.cos(); x.sqrt(); x.log(); x.rsqrt()
    x.clamp_min(0.2); x.clamp_max(y); torch.add(x, y, alpha=0.3); torch.addcmul(x, y, x)
    x * (x.real == x.real); x * (x.real != y.real); x * (x.real < 0); (x > y).to(x.dtype)
    torch.where(x.real < 0.1, x, y); torch.where(y.real > 0.3, 0.5, x); x / len(a); x * x.shape[i]
    x.sum(i); x.sum(i, keepdim=True); x - x.sum(0); x.sum((i, j)); x.amax(i); x.amin(i); x.cumsum(i)
    torch.linalg.vector_norm(x, dim=i); linalg.norms(x); linalg.squares(x)
    x.transpose(i, j); x.mT; x.mH; x.permute(*ORDER); x.diagonal(0, i, j); x.diagonal(1, i, j)
    x[KEY]; x[KEY]; x[KEY]; x.unbind(i)[-1]; x.contiguous()
    x.reshape(SHAPE); x.reshape(SHAPE); x.flatten(i); x.flatten(i, j); x.unflatten(i, (-1, 2))
    x.expand_as(y); x[None].expand(3, *x.shape); x[None].expand(a.shape[0], *x.shape)
    x.new_ones(y.shape); torch.zeros_like(x); torch.view_as_real(x)
    torch.view_as_complex(torch.stack([x, y], -1)); torch.view_as_complex(x)
    torch.stack([x, y], i); torch.stack(11 * [x], i); torch.cat([x, y, x], i)
    x @ y; x @ y.mH; x.mT @ x; contract(EQUATION, x, y); contract(EQUATION, x, y)
    sum_of((EQUATION, x, y), (EQUATION, x.conj(), y))
    sum_of((EQUATION, x, y), (EQUATION, x * x, y))
    linalg.add_products(x @ y, c, (x, y), (x.conj(), y)); torch.addmm(x @ y, x, y)
    linalg.qr(x)[0]; linalg.qr(x)[1]; linalg.heaviest_columns(x, linalg.squares(x).sum(1), 2)
    nested(x, y)[0]; nested(x, y)[1]; nested(x, y)[2]
    x.add_(y); x[:, 0].add_(0.5); x.diagonal(0, i, j).add_(1); x.mul_(2); x.__iadd__(y)
    x.__imul__(c); x.__setitem__((..., 0), 1) or x; torch.add(x, y, out=x)
"""
EXPRESSIONS = [x.strip() for line in EXPRESSIONS.strip().splitlines() for x in line.split(";")]


def statement(rng, values):
    """The text of an expression in the tensors so far. PyTorch may refuse it."""
    names = [name for name, x in values.items() if isinstance(x, torch.Tensor)]
    x = rng.choice(names)
    shape = values[x].shape
    alike = [name for name in names if values[name].shape[-1:] in (shape[-1:], shape[-2:-1])]
    y, axes = rng.choice(rng.choice([names, alike, [x]])), range(-len(shape), len(shape) or 1)
    keys = [":", ":", ":", ":", "0", "-1", "1:", "::2", "None", "torch.tensor([1, 0, 1])"]
    key = [rng.choice(keys) for _ in range(rng.randint(1, len(shape) or 1))]
    sizes = [str(n) if n % BATCH else rng.choice(["a.shape[0]", "-1", str(n)]) for n in shape]
    rng.shuffle(sizes if rng.random() < 0.5 else [])
    sizes[rng.randint(0, len(shape)) : rng.randint(0, len(shape))] = [rng.choice(["-1", "1"])]
    left, right = "klmnopqrst"[: len(shape)], ""
    for size, new in zip(values[y].shape, "KLMNOPQRST", strict=False):
        same = [k for k, n in zip(left, shape, strict=False) if n == size and k not in right]
        right += rng.choice(same) if same and rng.random() < 0.8 else new
    letters = [k for k in dict.fromkeys(left + right) if k == "k" or rng.random() < 0.7]
    fields = {
        "KEY": ", ".join(["..."] * (rng.random() < 0.3) + key),
        "SHAPE": f"({', '.join(sizes)},)",
        "ORDER": str(rng.sample(range(len(shape)), len(shape))),
        "EQUATION": repr(f"{left},{right}->{''.join(rng.sample(letters, len(letters)))}"),
    }
    names = {"x": x, "y": y, "i": str(rng.choice(axes)), "j": str(rng.choice(axes))}
    return re.sub(r"\b\w+\b", lambda m: (names | fields).get(m[0], m[0]), rng.choice(EXPRESSIONS))


def function_of(lines, results):
    scope = dict(NAMES)
    body = "\n    ".join([*lines, f"return [{', '.join(results)}]"])
    exec(f"def function(a, b, v, shared, c):\n    {body}", scope)
    return scope["function"]


def is_well_posed(text, found, values):
    if not isinstance(found, torch.Tensor) or not 0 < found.numel() < 3000 or found.ndim > 6:
        return False
    if "qr" in text or "heaviest" in text:  # whose results round-off could otherwise change
        matrix = values[re.search(r"\((\w+)", text)[1]]
        weights = linalg.squares(matrix).sum(-2).sort().values
        return (
            matrix.is_complex()
            and torch.linalg.cond(matrix).max() < 300
            and weights.diff().gt(1e-3).all()
        )
    return bool(found.abs().max() < 30)


def program(seed, dtype, length):
    """A function of the statements that the recorder took, its text, and its arguments."""
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    m, n = rng.choice([2, 3, 4, 6, 8]), rng.choice([1, 2, 3, 4, 5])
    a, b, v, shared = (
        torch.randn(shape, dtype=dtype, generator=generator)
        for shape in ((BATCH, m + n, n), (BATCH, n, m), (BATCH, n), (n, n))
    )
    arguments = a, b, v.imag.contiguous(), shared, 0.3 - 0.2j
    forms = [Form((1, *x.shape[1:]), x.is_complex(), False, 0) for x in arguments[:3]]
    forms = (*forms, Form((n, n), True, False, None), Form((), True, False, None))
    nesting, lines, results = flatten(arguments, [], (torch.Tensor, complex)), [], []
    values = dict(zip(("a", "b", "v", "shared", "c"), arguments, strict=True))
    for _ in range(40 * length):
        text, name = statement(rng, values), f"t{len(lines)}"
        try:
            copies = {k: x.clone() if isinstance(x, torch.Tensor) else x for k, x in values.items()}
            found = eval(text, NAMES | (copies if re.search(r"_\(|out=", text) else values))
            if not is_well_posed(text, found, values):
                continue
        except Exception:
            continue
        try:
            function = function_of([*lines, f"{name} = {text}"], [name])
            trial = recorded(Signature(function, nesting, forms, dtype))
        except (TypeError, AttributeError, ValueError, IndexError):
            continue
        lines.append(f"{name} = {text}")
        axis, values[name] = trial.forms[0].batch_axis, found
        results.append(f"{name}.transpose(0, {axis})" if axis else name)
        if len(lines) == length:
            break
    assert len(lines) == length
    results = rng.sample(results, rng.randint(length // 2, length))  # the others may be fused away
    return function_of(lines, results), "\n".join([*lines, str(results)]), arguments


def assert_like_torch(found, function, text, arguments):
    expected = function(*(x.clone() if isinstance(x, torch.Tensor) else x for x in arguments))
    allowed = 10 * torch.finfo(arguments[0].dtype).eps ** 0.5
    torch.testing.assert_close(
        found, expected, rtol=allowed, atol=allowed, msg=lambda x: f"{x}\n{text}"
    )


DTYPES, SEEDS = st.sampled_from([torch.cdouble, torch.cfloat]), st.integers(0, 2**32)


@settings(max_examples=12 * MORE)
@given(SEEDS, DTYPES)
def test_random_programs_on_the_cpu(seed, dtype):
    function, text, arguments = program(seed, dtype, 16)
    for width in 1, lanes(dtype):
        runner = CompiledRunner(BATCH, width, dtype)
        found = runner.read(function, *runner.place(arguments[:3]), *arguments[3:])
        assert_like_torch(found, function, text, arguments)


@needs_compiler
@settings(max_examples=4 * MORE)
@given(SEEDS, DTYPES)
def test_random_programs_as_fused_kernels(seed, dtype):
    function, text, arguments = program(seed, dtype, 40)
    with emulated(fusing=True) as gpu, pytest.MonkeyPatch.context() as patch:
        fuse_at_once(patch)
        runner = FusedRunner(Backend(DEVICE, dtype, fused=True), BATCH, True)
        *batched, shared = (x.to(DEVICE) for x in arguments[:4])
        found = [
            x.cpu() for x in runner.read(function, *runner.place(batched), shared, arguments[4])
        ]
    assert gpu.counts["fused"] == 1
    assert_like_torch(found, function, text, arguments)


@pytest.mark.parametrize(
    "text",
    [
        "a[:, 0].add_(1)",
        "a.diagonal(0, 1, 2).add_(1)",
        "a.__imul__(2)",
        "a * (a.real == a.real)",
        "a * (a.real < 0)",
        "a - a.sum(0)",
        "a - a[0]",
        "a / len(a)",
        "a / a.shape[0]",
        "a.flatten(0, 1)",
        "a.reshape(3, -1, 3)",
        "a[:, None] + a",
        "contract('rij,sij->rs', a, a)",
        "a.transpose(0, 1)",
        "a if c else -a",
        "torch.linalg.vector_norm(a, dim=1)",
    ],
)
def test_what_cannot_be_compiled_is_refused(text):
    forms = 4 * (Form((1, 3, 3), True, False, 0),) + (Form((), False, False, None),)
    nesting = flatten(5 * (0.0,), [], (float,))
    with pytest.raises((TypeError, AttributeError)):
        recorded_for_batch(Signature(function_of([], [text]), nesting, forms, torch.cdouble))


@given(SEEDS)
def test_contractions_of_tensors_with_any_strides_equal_einsum(seed):
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    for _ in range(20):
        sizes = {axis: rng.randint(1, 4) for axis in "ijklmn"}
        inputs = [rng.sample(list(sizes), rng.randint(1, 4)) for _ in range(rng.randint(2, 3))]
        used, operands = sorted({axis for axes in inputs for axis in axes}), []
        for axes in inputs:
            order = rng.sample(axes, len(axes))
            shape = [sizes[axis] if rng.random() < 0.9 else 1 for axis in order]
            x = torch.randn([*shape, 2], dtype=torch.cdouble, generator=generator)
            x = rng.choice([x[..., 0], x[..., 1].contiguous(), x[..., 0].conj(), x[..., 0].imag])
            operands.append(x.permute([order.index(axis) for axis in axes]))
        equation = (
            ",".join(map("".join, inputs))
            + "->"
            + "".join(rng.sample(used, rng.randint(0, len(used))))
        )
        expected = torch.einsum(equation, *(x.to(torch.cdouble) for x in operands))
        torch.testing.assert_close(contract(equation, *operands), expected, check_dtype=False)
