"""From tags to a server's nodes, and back.

A variable's tag is the path of browse names that leads to it from the source's folder, joined by
dots: Boiler.FT101.PV. So a draft needs no table of NodeIds, and outlives their renumbering.
"""

import re
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import NamedTuple

from asyncua import Client, ua

from rdr_stream.errors import did_you_mean
from rdr_stream.transports.opcua.connection import Problem
from rdr_stream.transports.opcua.settings import NODE_ID

MOST_NODES = 200_000

# Controllers refuse requests for more nodes than about these.
_BROWSED_AT_ONCE, READ_AT_ONCE = 10, 100
_PROPERTY = ua.NodeId(ua.Int32(ua.ObjectIds.HasProperty))


class Found(NamedTuple):
    path: str
    node: ua.NodeId
    is_property: bool


def _node_id(text: str, namespaces: list[str]) -> ua.NodeId | None:
    """Return None if the server lacks the namespace, or `text` is no NodeId."""
    parts = NODE_ID.fullmatch(text)
    if parts is None:
        return None
    index = int(parts["index"] or 0)
    if parts["uri"]:
        if parts["uri"] not in namespaces:
            return None
        index = namespaces.index(parts["uri"])
    try:
        return ua.NodeId.from_string(f"ns={index};{parts['name']}")
    except ua.UaError:
        return None


async def find_folder(client: Client, text: str) -> ua.NodeId:
    """`text` is a NodeId, or browse names below Objects with slashes between."""
    if node := _node_id(text, await client.get_namespace_array()):
        return node
    node, names = client.nodes.objects.nodeid, [name for name in re.split(r"[/\\]", text) if name]
    for name in names[names[:1] == ["Objects"] :]:
        (references,) = await _children(client, [node])
        children = {each.BrowseName.Name: _local(each.NodeId) for each in references}
        if name not in children:
            raise Problem(
                f'it has no folder "{name}" in "{text}"{did_you_mean(name, children)} '
                f"There it has {', '.join(children) or 'nothing':.300}"
            )
        node = children[name]
    return node


async def find_tags(
    client: Client, folder: str, tags: Collection[str], given: Mapping[str, str]
) -> dict[str, ua.NodeId]:
    """Return the node of each tag that the server has. `given` holds NodeIds by tag."""
    nodes, by_path, namespaces = {}, set(), await client.get_namespace_array()
    for tag in tags:
        if node := _node_id(given.get(tag, tag), namespaces):
            nodes[tag] = node
        elif tag not in given:
            by_path.add(tag)
    ways = {tag[:n] for tag in by_path for n, char in enumerate(tag) if char == "."}
    if by_path:
        async for found in variables(client, await find_folder(client, folder), ways):
            if found.path in by_path and nodes.setdefault(found.path, found.node) != found.node:
                raise Problem(
                    f'it has two variables at "{found.path}". Say which is meant, in the '
                    f"source's nodes: {nodes[found.path].to_string()} or {found.node.to_string()}"
                )
    return nodes


async def variables(
    client: Client, folder: ua.NodeId, ways: Collection[str] | None = None
) -> AsyncIterator[Found]:
    """Yield the variables below a folder, the nearest first, looking only into the paths `ways`.

    Without `ways` each node is yielded once, and the server's own diagnostics are left out.
    """
    level, seen = [("", folder)], {folder}
    while level:
        parents, level = level, []
        children = await _children(client, [node for _, node in parents])
        for (prefix, _), references in zip(parents, children, strict=True):
            for each in references:
                name, node = each.BrowseName.Name or "", _local(each.NodeId)
                path, is_property = prefix + name, each.ReferenceTypeId == _PROPERTY
                if ways is None:
                    if node in seen or not node.NamespaceIndex or name.startswith("_"):
                        continue
                    seen.add(node)
                if each.NodeClass == ua.NodeClass.Variable:
                    yield Found(path, node, is_property)
                if not is_property if ways is None else path in ways:
                    level.append((path + ".", node))
            if len(seen) + len(level) > 2 * MOST_NODES:
                raise Problem(f"the folder has over {MOST_NODES:,} nodes. Choose a smaller one")


async def read(
    client: Client, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
) -> list[ua.DataValue]:
    values = []
    for start in range(0, len(nodes), READ_AT_ONCE):
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [
            ua.ReadValueId(node, attribute) for node in nodes[start : start + READ_AT_ONCE]
        ]
        values += await client.uaclient.read(request)
    return values


async def _children(
    client: Client, nodes: Sequence[ua.NodeId]
) -> list[list[ua.ReferenceDescription]]:
    children: list[list[ua.ReferenceDescription]] = []
    for start in range(0, len(nodes), _BROWSED_AT_ONCE):
        some = nodes[start : start + _BROWSED_AT_ONCE]
        request = ua.BrowseParameters(NodesToBrowse=[_downward(node) for node in some])
        request.View.Timestamp = ua.get_win_epoch()
        answers = []
        for result in await client.uaclient.browse(request):
            references = list(result.References or ())
            is_short = result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints
            while result.ContinuationPoint and len(references) <= MOST_NODES:
                more = ua.BrowseNextParameters(False, [result.ContinuationPoint])
                (result,) = await client.uaclient.browse_next(more)
                references += result.References or ()
            answers.append(None if is_short and len(some) > 1 else references)
        # A server keeps only a few long lists open at a time.
        for node, answer in zip(some, answers, strict=True):
            children += await _children(client, [node]) if answer is None else [answer]
    return children


def _downward(node: ua.NodeId) -> ua.BrowseDescription:
    return ua.BrowseDescription(
        NodeId=node,
        BrowseDirection=ua.BrowseDirection.Forward,
        ReferenceTypeId=ua.NodeId(ua.Int32(ua.ObjectIds.HierarchicalReferences)),
        IncludeSubtypes=True,
        NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
        ResultMask=ua.BrowseResultMask.All,
    )


def _local(node: ua.NodeId) -> ua.NodeId:
    return ua.NodeId(node.Identifier, node.NamespaceIndex)
