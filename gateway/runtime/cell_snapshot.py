"""Cells as the supervisor sends them to a worker. A worker reads no file, so it builds exactly the same cells."""

import logging
from collections.abc import Mapping
from typing import NamedTuple, Self

from gateway.catalog.fleet_state import FleetState
from gateway.catalog.live import Update
from gateway.cells.build import build_cell
from gateway.cells.cell import Blueprint, Cell
from gateway.cells.report import FaultReport
from gateway.cells.shared import TlsAndKeyCache
from gateway.cells.shared_hosts import HostsBlueprint, SharedHosts, build_shared_hosts
from gateway.config.inputs import Inputs
from gateway.config.layers import Layer
from gateway.errors import UserError

log = logging.getLogger(__name__)


class CellSnapshot(NamedTuple):
    blueprints: Mapping[str, Blueprint | None]
    shared_hosts: HostsBlueprint
    fleet_state: FleetState

    @classmethod
    def of(cls, update: Update) -> Self:
        blueprints = {cell_id: cell.blueprint if cell else None for cell_id, cell in update.cells.items()}
        return cls(blueprints, update.shared_hosts.plan, update.fleet_state)

    def unpack(self, shared: TlsAndKeyCache, shared_hosts: SharedHosts) -> Update:
        """Only a certificate that has expired since the supervisor read it can fail here."""
        cells: dict[str, Cell | None] = dict.fromkeys(self.blueprints)
        for cell_id, layers, material in filter(None, self.blueprints.values()):
            try:
                cells[cell_id] = build_cell(cell_id, layers, Inputs(None, material=material), shared)
            except UserError as error:
                log.error("%s; this worker skips cell %s", error, cell_id)
        if (plan := self.shared_hosts) != shared_hosts.plan:
            report = FaultReport([Layer("", (), {})])
            inputs = {part: Inputs(None, material=material) for part, material in plan.material.items()}
            shared_hosts = build_shared_hosts(plan.tls, plan.edges, inputs, shared, report)
            for fault in report.faults:
                log.error("%s; this worker does without it", fault)
        return Update(cells, shared_hosts, self.fleet_state)
