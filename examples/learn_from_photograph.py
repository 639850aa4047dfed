"""Learn OMP's selection weights on one photograph, and recover another better than OMP does.

Each 8 x 8 block is sensed by 20 random measurements, and recovered with 6 cosine atoms. The photographs ship
with scikit-image: "astronaut" (NASA, public domain) and "camera" (CC0, by Lav Varshney).

It shows what learned weights add to OMP. A linear map, fitted by least squares on the same examples, does
better, and `greedy-ops demo` shows a net that beats both by learning its dictionary.

    python examples/learn_from_photograph.py
"""

import torch
from scipy.fft import dctn
from skimage import util

from greedy_ops import nn, omp, problems, theory, training
from greedy_ops.pictures import sample_picture

M, K = 20, 6


def coefficients(picture: torch.Tensor) -> torch.Tensor:
    """The DCT of each block, as (n, 64). It is orthonormal, so an error here is that of the pixels."""
    blocks = util.view_as_blocks(picture.numpy(), (8, 8))
    return torch.from_numpy(dctn(blocks, axes=(-2, -1), norm="ortho")).reshape(-1, 64)


def psnr(estimate: torch.Tensor, x: torch.Tensor) -> float:
    return -10 * (estimate - x).square().mean().log10().item()


A = problems.gaussian_matrix(M, 64, normalize=True, seed=0)
x_train, x_test = coefficients(sample_picture("astronaut")), coefficients(sample_picture("camera"))
y_train, y_test = problems.measure(A, x_train), problems.measure(A, x_test)

net = nn.OMPNet(A, K)
net.tau = theory.suggest_tau(net, y_train).tau
training.fit(net, y_train, x_train, epochs=10, seed=0)
net.hard = True  # Deployed, the net is OMP with the learned weights, and as fast.

classical, learned = psnr(omp(A, y_test, K), x_test), psnr(net(y_test), x_test)
print(f"OMP {classical:.2f} dB, OMP-Net {learned:.2f} dB: a gain of {learned - classical:.2f} dB")

linear = psnr(y_test @ (torch.linalg.pinv(y_train) @ x_train), x_test)
print(f"A linear least-squares map: {linear:.2f} dB")
