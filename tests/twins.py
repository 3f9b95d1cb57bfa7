"""Compares an operation with its twin, which is what runs when the inputs are float64."""

import torch


def assert_near(actual, expected, tolerance=2e-4, what=""):
    """Within `tolerance` of the largest expected value."""
    assert actual.shape == expected.shape, what
    if expected.numel():
        error = (actual.double() - expected.double()).abs().max()
        assert error <= tolerance * expected.abs().max() + 1e-7, f"{what}: off by {error} in {expected.abs().max()}"


def assert_matches_twin(operation, inputs, differentiable=(), tolerance=2e-4):
    """Compares the outputs, then pushes one random cotangent through both versions."""
    runs = []
    for dtype in (torch.float32, torch.float64):
        arguments = {
            name: value.detach().to(dtype).requires_grad_(name in differentiable)
            if isinstance(value, torch.Tensor) and value.is_floating_point()
            else value
            for name, value in inputs.items()
        }
        outputs = operation(**arguments)
        outputs = (
            [outputs] if isinstance(outputs, torch.Tensor) else [o for o in outputs if isinstance(o, torch.Tensor)]
        )
        results = {f"output {index}": output for index, output in enumerate(outputs)}
        if differentiable:
            generator = torch.Generator().manual_seed(1)
            sum((o * torch.randn(o.shape, generator=generator)).sum() for o in outputs).backward()
            for name in differentiable:
                gradient = arguments[name].grad
                results[f"gradient of {name}"] = torch.zeros_like(arguments[name]) if gradient is None else gradient
        runs.append(results)
    for name, expected in runs[1].items():
        assert_near(runs[0][name], expected, tolerance, name)
