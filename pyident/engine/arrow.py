"""The factor of many records, each with unknowns of its own that touch no other's rows."""

from functools import cached_property

import numpy as np

from pyident.engine.problem import Factor


class ArrowFactor(Factor):
    """Kept as one square block for each record, so that time and memory are in step with those.

    A block's columns are the `shared` unknowns, the record's own, and the residual. `border` holds
    further rows, over the shared unknowns and the residual. `matrix` is made only if it is read.
    """

    def __init__(
        self, blocks: np.ndarray, shared: int, count: int, border: np.ndarray | None = None
    ) -> None:
        self.blocks, self.shared, self.count = blocks, shared, count
        self.border = np.empty((0, shared + 1)) if border is None else border

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        records, width, _ = self.blocks.shape
        own = np.zeros((records, width, records, width - self.shared - 1))
        own[range(records), :, range(records)] = self.blocks[:, :, self.shared : -1]
        own = np.pad(own.reshape(records * width, own[0, 0].size), [(0, len(self.border)), (0, 0)])
        return np.hstack([self._common[:, :-1], own, self._common[:, -1:]])

    @property
    def residual(self) -> np.ndarray:
        return self._common[:, -1]

    @cached_property
    def norms(self) -> np.ndarray:
        own = self.blocks[:, :, self.shared : -1]
        common = np.einsum("ij,ij->j", self._common, self._common)
        squares = common[:-1], np.einsum("rij,rij->rj", own, own).ravel(), common[-1:]
        return np.sqrt(np.concatenate(squares))

    def times(self, step: np.ndarray) -> np.ndarray:
        moves = step[self.shared :].reshape(len(self.blocks), -1)
        own = np.einsum("rij,rj->ri", self.blocks[:, :, self.shared : -1], moves).ravel()
        return self._common[:, :-1] @ step[: self.shared] + np.pad(own, (0, len(self.border)))

    def transposed_times(self, change: np.ndarray) -> np.ndarray:
        by_record = change[: len(change) - len(self.border)].reshape(len(self.blocks), -1)
        own = np.einsum("rij,ri->rj", self.blocks[:, :, self.shared : -1], by_record)
        return np.concatenate([change @ self._common[:, :-1], own.ravel()])

    def with_rows(self, rows: np.ndarray) -> Factor:
        if rows[:, self.shared : -1].any():
            return super().with_rows(rows)
        border = np.vstack([self.border, np.hstack([rows[:, : self.shared], rows[:, -1:]])])
        return ArrowFactor(self.blocks, self.shared, self.count, border)

    def without_rows(self, count: int) -> Factor:
        return ArrowFactor(self.blocks, self.shared, self.count, self.border[: -count or None])

    def rescaled(self, scales: np.ndarray) -> Factor:
        common = np.append(scales[: self.shared], 1.0)
        blocks = self.blocks.copy()
        blocks[:, :, : self.shared] *= common[:-1]
        blocks[:, :, self.shared : -1] *= scales[self.shared :].reshape(len(blocks), 1, -1)
        return ArrowFactor(blocks, self.shared, self.count, self.border * common)

    def eliminated(self, scale: np.ndarray, dampings: np.ndarray) -> tuple[Factor, np.ndarray]:
        """The factor of the shared unknowns, if each record's own follow at their damped optimum.

        The matrix turns a step [d, 1] of the shared ones into theirs. An unknown whose `scale` is
        infinite stays where it is.
        """
        (records, width, _), shared = self.blocks.shape, self.shared
        own = width - shared - 1
        scale = scale[shared:].reshape(records, own)
        stacked = np.zeros((records, width + own, width))
        stacked[:, :width, :own] = self.blocks[:, :, shared:-1] / scale[:, None]
        stacked[:, :width, own:] = self._common[: records * width].reshape(records, width, -1)
        stacked[:, width:, :own] = np.sqrt(dampings[shared:]).reshape(records, 1, own) * np.eye(own)
        triangles = np.asarray(np.linalg.qr(stacked, mode="r"))
        rows = np.vstack([triangles[:, own:, own:].reshape(-1, shared + 1), self.border])
        gains = -np.linalg.solve(triangles[:, :own, :own], triangles[:, :own, own:])
        gains = (gains / scale[:, :, None]).reshape(-1, shared + 1)
        return Factor(np.asarray(np.linalg.qr(rows, mode="r")), self.count), gains

    @cached_property
    def _common(self) -> np.ndarray:
        """The shared unknowns' columns and the residual's."""
        columns = self.blocks[:, :, [*range(self.shared), -1]]
        return np.vstack([columns.reshape(-1, self.shared + 1), self.border])
