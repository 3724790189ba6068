"""Small networks that the engine runs from end to end."""

import torch
from networks import Net, conv
from torch import nn
from torch.nn import functional


def net(function):
    return Net(function, a=conv(), b=conv(), c=conv(), relu=nn.ReLU(True), fc=nn.Linear(512, 6))


WHOLE = {
    "max pool with ceil_mode": lambda n, x: n.b(functional.max_pool2d(n.a(x), 3, 2, ceil_mode=True)),
    "average pool": lambda n, x: (
        functional.avg_pool2d(n.a(x), 3, 2, 1, False, False) + functional.avg_pool2d(x, 3, 2, 1)
    ),
    "adaptive pool": lambda n, x: functional.adaptive_avg_pool2d(n.a(x), (2, None)),
    "relu6 then relu": lambda n, x: functional.relu6(n.a(x + x) + x).relu(),
    "relu before an addition": lambda n, x: n.a(x).relu() + n.b(x).relu(),
    "value read before and after its relu": lambda n, x: n.b(y := n.a(x)) + n.c(y.relu()) + y,
    "value read after a relu in place": lambda n, x: n.b(n.relu(y := n.a(x))) + y,
    "value read beside its flattened form": lambda n, x: ((y := n.a(x).mean((2, 3), True)).flatten(1).relu(), y),
    "value read beside its copy": lambda n, x: ((y := n.a(x)).clone().relu_(), y),
    "three additions": lambda n, x: (y := n.a(x)) + y + n.b(x) + n.c(x),
    "intermediate outputs": lambda n, x: {"first": (y := n.a(x)), "second": n.b(y), "input": x},
    "flatten": lambda n, x: n.fc((y := n.a(x)).reshape(y.shape[0], -1).relu()),
    "flatten last": lambda n, x: torch.flatten(n.a(x), 1),
    "flatten first": lambda n, x: n.fc(x.flatten(1)),
    "other shapes": lambda n, x: n.a(x).reshape(len(x), 4, 16, 8).relu().flatten(2),
    "dropout": lambda n, x: n.b(functional.dropout(n.a(x), training=n.training)),
    "cat": lambda n, x: torch.cat([n.a(x), x, n.b(x)] * 3, 1).relu(),
    "split": lambda n, x: n.b(torch.cat(n.a(x).split([3, 5], 1)[::-1], 1)) * torch.cat([x[:, 1:], x[:, 2][:, None]], 1),
    "gate": lambda n, x: n.b((y := n.a(x)) * y.mean((2, 3), keepdim=True).sigmoid()),
    "added gate": lambda n, x: n.b(functional.adaptive_avg_pool2d(y := n.a(x), 1) + y),
    "arithmetic": lambda n, x: (n.a(x) * 2 - 1) / torch.arange(1, 9).view(8, 1, 1) - n.b(x).relu() * 3,
}
