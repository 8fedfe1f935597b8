"""Each recurrence as its paper writes it, in NumPy. Nothing here uses the library."""

import numpy as np


def uniform(graph):
    """A and B from 1/in-degree and 1/out-degree, self included."""
    hears = np.eye(len(graph))
    for sender, receiver in graph.to_directed().edges:
        hears[receiver, sender] = 1
    return hears / hears.sum(1, keepdims=True), hears / hears.sum(0, keepdims=True)


def metropolis(graph):
    W = np.zeros((len(graph), len(graph)))
    for i, j in graph.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    return W + np.diag(1 - W.sum(1))


def descend(M, x, move, step_first):
    return M @ (x - move) if step_first else M @ x - move


def ab(x, g, alpha, beta, A, B, step_first=False, **_):
    s, before = g(x), x
    for k in range(10**9):
        new = descend(A(k), x, alpha * s, step_first) + beta(k) * (x - before)
        s = B(k) @ s + g(new) - g(x)
        before, x = x, new
        yield x


def abn(x, g, alpha, beta, A, B, step_first=False, **_):
    s, y = g(x), x
    for k in range(10**9):
        y_new = descend(A(k), x, alpha * s, step_first)
        new = y_new + beta(k) * (y_new - y)
        s = B(k) @ s + g(new) - g(x)
        x, y = new, y_new
        yield x


def frozen(x, g, alpha, beta, A, step_first=False, **_):
    s, y, v = g(x), x, np.eye(len(x))
    for k in range(10**9):
        v_new = A(k) @ v
        y_new = descend(A(k), x, alpha * s, step_first)
        new = y_new + beta(k) * (y_new - y)
        s = A(k) @ s + g(new) / np.diag(v_new)[:, None] - g(x) / np.diag(v)[:, None]
        x, y, v = new, y_new, v_new
        yield x


def arnh(x, g, alpha, beta, A, b=0.0, nesterov=None, step_first=False, **_):
    p, before, u, v = x, x, 0 * x, np.eye(len(x))
    for k in range(10**9):
        h = g(p) / np.diag(v)[:, None] + u
        new = descend(A(k), p, alpha * h, step_first) + beta(k) * (x - before)
        u = u - (np.eye(len(x)) - A(k)) @ (h - b * p)
        p = new + (beta(k) if nesterov is None else nesterov) * (new - x)
        before, x, v = x, new, A(k) @ v
        yield p


def hbnp_gt(x, g, alpha, beta, L, dt, q=lambda v: v, s=None, step_first=False, **_):
    s = g(x) if s is None else s
    for k in range(10**9):
        rate = dt / (1 - beta(k))
        sent = x - rate * alpha * s if step_first else x
        new = x + rate * (-L @ q(sent) - alpha * s)
        s = s - dt * L @ q(s) + g(new) - g(x)
        x = new
        yield x


def gp(x, g, alpha, B, **_):
    z, w = x, np.ones((len(x), 1))
    for k in range(10**9):
        x, w = B(k) @ x - alpha * g(z), B(k) @ w
        z = x / w
        yield z


def addopt(x, g, alpha, beta, B, step_first=False, **_):
    z, y, w, s = x, x, np.ones((len(x), 1)), g(x)
    for k in range(10**9):
        y_new = descend(B(k), x, alpha * s, step_first)
        x, w = y_new + beta(k) * (y_new - y), B(k) @ w
        s = B(k) @ s + g(x / w) - g(z)
        z, y = x / w, y_new
        yield z


def dgd(x, g, alpha, beta, W, step_first=False, **_):
    velocity = 0
    for k in range(10**9):
        velocity = beta(k) * velocity + g(x)
        x = descend(W, x, alpha * velocity, step_first)
        yield x


def extra(x, g, alpha, W, **_):
    identity = np.eye(len(x))
    W = identity - alpha / np.max(alpha) * (identity - W)
    before, x = x, W @ x - alpha * g(x)
    while True:
        yield x
        before, x = x, (identity + W) @ x - (identity + W) / 2 @ before - alpha * (g(x) - g(before))


def nids(x, g, alpha, W, **_):
    identity = np.eye(len(x))
    tilde = identity - alpha / (2 * np.max(alpha)) * (identity - W)
    before, x = x, x - alpha * g(x)
    while True:
        yield x
        before, x = x, tilde @ (2 * x - before - alpha * g(x) + alpha * g(before))


def push_pull(x, g, alpha, beta, A, B, nesterov=False, **_):
    u, velocity = 0, 0
    for k in range(10**9):
        s = B(k) @ (u + g(x))
        u = s - g(x)
        if beta(k).any():  # torch's SGD leaves its buffer alone while the momentum is zero
            velocity = beta(k) * velocity + s
        x = A(k) @ (x - alpha * (s + beta(k) * velocity if nesterov or not beta(k).any() else velocity))
        yield x


def k_gt(x, g, alpha, beta, A, B, H):
    c = velocity = 0
    for r in range(10**9):
        directions = []
        for h in range(H):
            directions.append(g(x) + c)
            velocity = beta * velocity + directions[-1]
            x = x - alpha * velocity
            if h == H - 1:
                z = np.mean(directions, 0)
                c, x = c + B(r) @ z - z, A(r) @ x
            yield x


def led(x, g, alpha, beta, M, H=1, gamma=1.0, overlap=0):
    """alpha, beta and M are functions of the step or the round. c is not averaged by the momentum."""
    c, velocity, taus, late = 0, 0, [], {}
    for k in range(10**9):
        reach, before = alpha(k) / (1 - beta(k)), x
        velocity = beta(k) * velocity + g(x)
        x = x - alpha(k) * velocity - reach * c
        taus = [*taus, 0] if k % H == 0 else taus
        taus[-1] += np.max(reach)
        if k % H == H - 1:
            p = x + overlap * (x - before)
            late[k + overlap] = p - M(k // H) @ p, max(taus[-1], 0.05 * max(taus))
        if k in late:
            pull, tau = late[k]
            x, c = x - pull, c + gamma * pull / tau
        yield x


def exact_diffusion(x, g, alpha, beta, W, **_):
    return led(x, g, lambda k: alpha, beta, lambda r: (np.eye(len(x)) + W) / 2)


RECURRENCES = {
    "exact_diffusion": exact_diffusion,
    "ab": ab,
    "abm": ab,
    "abn": abn,
    "frost": frozen,
    "frozen": frozen,
    "arnh": arnh,
    "hbnp_gt": hbnp_gt,
    "gp": gp,
    "sgp": gp,
    "addopt": addopt,
    "s_addopt": addopt,
    "addopt_nesterov": addopt,
    "dgd": dgd,
    "extra": extra,
    "nids": nids,
    "push_pull": push_pull,
}
