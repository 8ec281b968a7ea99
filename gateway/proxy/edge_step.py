"""Resolve the cell at a shared edge, which alone reads the credential first: that is how it finds the cell."""

from time import time

from gateway.cells.cell import Cell
from gateway.cells.edges.edge import EdgeRequest, Members, unknown_tenant
from gateway.proxy.pacer import Pacing
from gateway.proxy.request import Request
from gateway.proxy.reserved import ReservedPaths
from gateway.refusal import Refusal


def choose_at_edge(request: Request, members: Members, pacing: Pacing, reserved: ReservedPaths) -> Cell:
    """Raises LocalReply or Wait."""
    head, edge, now, is_new = request.head, members.edge, time(), request.edge is None
    request.edge = at_edge = request.edge or EdgeRequest(members)
    at_edge.members, request.filters, request.path = members, edge.filters, head.path
    for step in edge.steps:
        step(head, request.client)
    if is_new and not edge.knows(at_edge, head, now):
        pacing.count(1)
        if pacing.is_paced:
            raise pacing.wait(False)
    try:
        cell, at_edge.identify = edge.choose(at_edge, head, request.client, now)
    except Refusal:
        if edge.settings.kind != "github":
            reserved.serve_console(head.method, head.path)
        raise
    if request.cell is not None and request.cell.id != cell.id:  # A reload moved the name while it waited.
        raise unknown_tenant()
    request.filters += cell.edge_filters
    return cell
