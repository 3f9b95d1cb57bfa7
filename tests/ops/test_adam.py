"""Adam that skips the values without a gradient."""

import torch

from nerfstudio_relight.ops.adam import SparseAdam
from tests.support.assertions import assert_near


def test_it_is_torchs_adam_where_there_is_a_gradient_and_still_elsewhere(backend):
    start = torch.randn(37, 3)
    ours = start.clone().requires_grad_()
    theirs = start.clone().requires_grad_()
    optimizers = [
        SparseAdam([ours], lr=0.1, eps=1e-15),
        torch.optim.Adam([theirs], lr=0.1, betas=(0.9, 0.99), eps=1e-15),
    ]
    for step in range(6):
        theirs.grad = torch.randn(37, 3)
        ours.grad = theirs.grad * (torch.arange(37)[:, None] < (20 if step else 37))
        for optimizer in optimizers:
            optimizer.step()
        if step == 0:
            after_first = ours.detach().clone()
    assert_near(ours[:20], theirs[:20])
    assert torch.equal(ours[20:], after_first[20:])
