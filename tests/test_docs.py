"""Every example in the manual runs against the simulator, and the manual leaves no name out."""

import asyncio
import contextlib
import json
import re
import shlex
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import uvicorn
from websockets.asyncio.client import connect

from nur_async.services import load_config
from nur_async.sim import NurSimulator, dial
from tests.support.broker import broker, free_port, subscribed
from tests.support.clock import until
from tests.support.mypy import assert_mypy_passes
from tests.support.rigs import needs_posix
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BROKER = "mqtt://127.0.0.1:1883"
NOTEBOOK = ROOT / "docs" / "how-to" / "notebook.md"


def blocks(language, having=""):
    found = (
        (page, re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
        for page in PAGES
    )
    chosen = [
        pytest.param(text, id=page.stem)
        for page, texts in found
        for text in texts
        if having in text
    ]
    assert chosen
    return chosen


def loaded(code):
    exec(
        compile(code.replace("asyncio.run(main())", ""), "example", "exec"),
        names := {"__name__": "example"},
    )
    return names


def test_no_example_is_of_a_kind_that_goes_untested():
    kinds = ("asyncio.run(main())", "def test_", "FastAPI(", "Flask(", "with blocking.")
    programs = [block.values[0] for block in blocks("python") if block.id != NOTEBOOK.stem]
    assert [code for code in programs if not any(kind in code for kind in kinds)] == []


@pytest.mark.real_time
@pytest.mark.parametrize("code", blocks("python", "asyncio.run(main())"))
@pytest.mark.slow
async def test_programs(code, capsys):
    sim, port, printed = NurSimulator(), free_port(), []
    code = code.replace("/dev/ttyACM0", sim.url).replace('", 4333)', f'", {port})')
    async with contextlib.AsyncExitStack() as stack:
        if BROKER in code:
            code = code.replace(
                BROKER, f"mqtt://127.0.0.1:{await stack.enter_async_context(broker('amqtt'))}"
            )
        task = asyncio.create_task(loaded(code)["main"]())
        async with asyncio.timeout(30):
            while not any(printed) and not task.done():
                await asyncio.sleep(0.02)
                sim.set_input(0, len(printed) % 2 == 0)
                if "Listener" in code and not sim.connected:
                    with contextlib.suppress(ConnectionError):
                        await dial(sim, "127.0.0.1", port)
                printed.append(capsys.readouterr().out)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
    await until(lambda: not sim.connected)
    assert any(printed) and not sim.streaming


@pytest.mark.parametrize("code", blocks("python", "def test_"))
async def test_tests(code):
    (test,) = (value for name, value in loaded(code).items() if name.startswith("test_"))
    await test()


@pytest.mark.real_time
@pytest.mark.parametrize("code", blocks("python", "FastAPI("))
async def test_the_web_service(code):
    sim, port = NurSimulator(), free_port()
    app = loaded(code.replace("sim://", sim.url))["app"]
    server = uvicorn.Server(
        uvicorn.Config(app, "127.0.0.1", port, log_config=None, ws="websockets-sansio")
    )
    serving = asyncio.create_task(server.serve())
    await until(lambda: server.started)

    def get():
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/reader") as answer:
            return json.load(answer)

    async with connect(f"ws://127.0.0.1:{port}/tags", proxy=None, max_queue=None) as socket:
        assert sim.field.find(json.loads(await socket.recv())["epc"])
        assert await asyncio.to_thread(get) == {"model": "NUR2-1W", "power_dbm": 30}
    server.should_exit = True
    await serving
    assert not sim.streaming


@pytest.mark.parametrize("code", blocks("python", "with blocking."))
def test_plain_programs(code, capsys):
    sim = NurSimulator()
    loaded(code.replace("/dev/ttyACM0", sim.url))
    assert capsys.readouterr().out and not sim.connected


@pytest.mark.parametrize("code", blocks("python", "Flask("))
@pytest.mark.slow
def test_the_flask_service(code):
    sim = NurSimulator(2)
    service = loaded(code.replace("sim://", sim.url))
    client = service["app"].test_client()
    try:
        eventually(lambda: len(client.get("/tags").json) == 2)
        assert all(sim.field.find(epc) for epc in client.get("/tags").json)
        assert client.get("/reader").text in (NOTEBOOK.parent / "flask.md").read_text("utf-8")
    finally:
        service["reader"].close()
    assert client.get("/reader").status_code == 503


@pytest.mark.real_time
@pytest.mark.slow
async def test_each_cell_of_the_notebook_prints_what_the_page_shows(capsys):
    cell = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    names = {}
    for code, shown in re.findall(cell, NOTEBOOK.read_text("utf-8"), re.M | re.S):
        exec(code, names)  # in a running loop, as in a notebook
        assert capsys.readouterr().out == shown
    assert not names["reader"].connected


@pytest.mark.parametrize(
    "script", [b for b in blocks("sh") if re.match(r"nur (?!publish)", b.values[0])]
)
@pytest.mark.slow
def test_command_lines(script, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in script.splitlines():
        words = shlex.split(line)
        start = words.index("nur")
        result = cli(*words[start + 1 :], **dict(word.split("=") for word in words[:start]))
        assert result.status == 0 and result.out + result.err, (line, result.err)


@needs_posix
@pytest.mark.real_time
@pytest.mark.parametrize("text", blocks("sh", "nur publish") + blocks("ini", "ExecStart"))
@pytest.mark.slow
async def test_gateways(text, tmp_path):
    ((toml,),) = (block.values for block in blocks("toml"))
    async with broker("amqtt") as port, subscribed(port) as got:
        (path := tmp_path / "gateway.toml").write_text(toml.replace(":1883", f":{port}"))
        line = re.search(r"(?:^|bin/)nur (.*)", text, re.M)[1].replace(":1883", f":{port}")
        arguments = shlex.split(line.replace("/etc/nur/gateway.toml", str(path)))
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "nur_async", *arguments
        )
        try:
            await until(
                lambda: len({topic for topic, _, _ in got if topic.endswith("/events")}) == 2
            )
        finally:
            process.terminate()
            status = await process.wait()
    assert status == 0
    assert set(load_config(path).readers) == {"door-1", "desk"}


@pytest.mark.slow
def test_every_example_passes_a_strict_mypy(tmp_path):
    for page in PAGES:
        examples = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        if page == NOTEBOOK:  # its cells are one program
            examples = ["".join(examples)]
        for number, code in enumerate(examples, 1):
            (tmp_path / f"{page.stem.replace('-', '_')}_{number}.py").write_text(code, "utf-8")
    assert len(list(tmp_path.iterdir())) > 10
    # An example need not annotate its own functions. Their bodies are checked all the same.
    own_functions = ("defs", "calls", "decorators")
    assert_mypy_passes(
        tmp_path, "--allow-incomplete-defs", *(f"--allow-untyped-{one}" for one in own_functions)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_the_site_lists_every_page(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    listed = re.findall(r"- (\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert page == PAGES[0] or page.relative_to(ROOT / "docs").as_posix() in listed
