"""Session, target and prefix on each reader, as its emulator's air shows them."""

import asyncio
from pathlib import Path

import pytest
from llrpkit.emulator import EmulatedTag, LLRPEmulator
from llrpkit.protocol import decode_message

from reader_ctl import InputError, load_scenario
from reader_ctl.control.devices import Context, Dwell, Singulation
from reader_ctl_drivers.llrp.codec import message_class
from reader_ctl_drivers.llrp.driver import LlrpReader, LlrpSettings
from reader_ctl_drivers.llrp.inventory import AiSpec, Inventory
from reader_ctl_drivers.m100 import protocol as m100

READERS = [("llrp",), ("llrp", "zebra"), ("mercury",), ("mercury", "m7e"), ("m100",)]


@pytest.mark.parametrize("reader", READERS, ids=" ".join)
def test_a_flag_silences_a_tag_until_the_other_target_is_asked_for(bench, reader):
    rig = bench(*reader).rig()
    counts = [
        len(rig.dwell(number, 2, 0.03, singulation=Singulation(2, target)).reads)
        for number, target in enumerate("AABBA")
    ]
    assert counts == [1, 0, 1, 0, 1]


@pytest.mark.parametrize("reader", READERS, ids=" ".join)
def test_a_prefix_is_a_select_on_the_air(bench, caplog, reader):
    rig = bench(*reader).rig()
    for number, (prefix, is_read) in enumerate([("E28", True), ("E281", False), ("", True)]):
        log = rig.dwell(number, 2, 0.03, singulation=Singulation(epc_prefix=prefix))
        assert bool(log.reads) == is_read
    assert "outside the prefix" not in caplog.text


@pytest.mark.parametrize("kind", ["llrp", "mercury", "m100"])
def test_tags_that_get_past_the_select_are_left_out_with_a_warning(bench, caplog, kind):
    rig = bench(kind, "ignores-select").rig()
    assert not rig.dwell(0, 2, 0.03, singulation=Singulation(epc_prefix="30")).reads
    assert "outside the prefix 30" in caplog.text


@pytest.mark.parametrize(
    ("reader", "target"),
    [(("llrp", "plain-llrp"), "A"), (("llrp", "zebra"), "dual"), (("m100",), "dual")],
)
def test_a_target_that_the_reader_lacks_is_refused_before_anything_is_sent(bench, reader, target):
    virtual = bench(*reader)
    rig = virtual.rig(upload=False)
    rig.open()
    with pytest.raises(InputError, match=f"can't be set to target {target} in session 2"):
        rig.prepare(Context(virtual.book.scenario, singulation=Singulation(2, target)))
    info = rig.prepare(Context(virtual.book.scenario, singulation=Singulation(0, "dual")))
    assert info.devices["reader"]["target"] == "dual"
    assert virtual.air.carrier is None


def test_llrpkit_reads_our_state_aware_rospec_as_we_meant_it():
    inventory = Inventory(0, None, 32, 1, impinj=False, state_aware=True)
    rospec = inventory.rospec(1, [AiSpec(3, 1, 1, 0.05)], Singulation(3, "B", "E28"), 1)
    sent = message_class()(msgdict={"ADD_ROSPEC": {"ROSpec": rospec, "ID": 1}}).msgbytes
    (aispec,) = decode_message(sent).ro_spec.spec_parameters
    (antenna,) = aispec.inventory_parameter_specs[0].antenna_configurations
    (command,) = antenna.air_protocol_inventory_command_settings
    (select,) = command.c1_g2_filters
    action = select.c1_g2_tag_inventory_state_aware_filter_action
    control = command.c1_g2_singulation_control
    query = control.c1_g2_tag_inventory_state_aware_singulation_action
    assert aispec.ai_spec_stop_trigger.duration_trigger == 50
    assert command.tag_inventory_state_aware and control.session == 3
    assert (action.target.name, action.action.name) == ("SL", "AssertSLOrA_DeassertSLOrB")
    assert (query.i, query.s) == (1, 0)  # State B, and SL.


def test_llrpkits_emulator_obeys_our_select(caplog):
    def use(port):
        reader = LlrpReader(LlrpSettings(host="127.0.0.1", port=port), Path())
        reader.open()
        try:
            singulation = Singulation(2, "A", "E2E")
            reader.prepare(Context(load_scenario("lab-915"), singulation=singulation))
            return reader.read(Dwell(0, 0, 0.1, 915e6, 30, singulation=singulation))
        finally:
            reader.close()

    async def serve():
        tags = [EmulatedTag(b"\xe2" * 12), EmulatedTag(b"\xe2" + b"\x30" * 11)]
        async with LLRPEmulator(host="127.0.0.1", tags=tags, reads_per_sec=400) as other:
            return await asyncio.to_thread(use, other.port)

    assert {read.epc for read in asyncio.run(serve())} == {"E2" * 12}
    assert "outside the prefix" not in caplog.text


def test_the_m100s_select_and_query_are_those_of_its_manual():
    epc = "30751FEB705C5904E3D50D70"
    # The manual's example acts on S0. Ours acts on SL, in the first byte's top three bits.
    assert m100.select(epc) == bytes.fromhex("81 00000020 60 00" + epc)
    assert m100.query(0, False, 4, False) == bytes.fromhex("1020")
