"""The README's table: the real measurements that were kept for checking, beside the peers."""

from experiments.tables import blind, restoration, spikes
from experiments.tables.cells import Table


def unseen() -> Table:
    """Its cells are those of the manual's tables."""
    table: Table = [["", "input", "jaxsapg", "peers"]]
    ours = restoration.real_measurements()[1:]
    for (_, bm3d, _), (label, _, before, auto, _, best) in zip(
        restoration.real_peers()[1:], ours, strict=False
    ):
        peers = f"BM3D, told the noise: {bm3d}. Total variation, tuned on the answer: {best}"
        table.append([f"denoising {label}", before, auto, peers])
    _, before, found, published, *_ = blind.real()[-1]
    table.append(["8 unknown camera shakes", before, found, f"Wen et al.: {published}"])
    _, found, oasis = spikes.calcium()[-1]
    return [*table, ["spikes of 9 neurons", "", found, f"OASIS: {oasis}"]]
