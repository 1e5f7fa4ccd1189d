"""One made-up read, in the layouts of vendors' tools and of hand-made sheets."""

import json

E = "E2801160600002054CC2096F"
ISO, S = "2026-03-04T10:26:40.1Z", 1772620000.1
R700 = {"antennaPort": 2, "peakRssiCdbm": -5550, "frequency": 915250, "phaseAngle": 90}
ZEBRA = {"idHex": E.lower(), "antenna": 2, "peakRssi": -55.5, "phase": 90.0, "channel": 915.25}
LOGS = {
    "itemtest": "// 04/03/2026\n// Timestamp, EPC, TID, Antenna, RSSI, Frequency, PhaseAngle, "
    f"DopplerFrequency\n{ISO};{E};E2003412;2;-55,5;915,25;1,5708;-3,5",
    "octane": "Epc,AntennaPortNumber,PeakRssiInDbm,PhaseAngleInRadians,ChannelInMhz,FirstSeenTime,"
    f"RfDopplerFrequency,TagSeenCount\n{E[:4]} {E[4:]},2,-55.5,1.5708,915.25,{S * 1e6:.0f},3.1,1",
    "llrp": "EPC-96,AntennaID,PeakRSSI,ImpinjPeakRSSI,ImpinjRFPhaseAngle,ChannelIndex,freq_khz,"
    f"FirstSeenTimestampUptime,LastSeenTimestampUTC\n{E},2,-56,-5550,1024,7,915250,9,{S * 1e6:.0f}",
    "ura": "#,EPC,Timestamp(msec),RSSI(dBm),ReadCount,Antenna,Protocol,Frequency(kHz),Phase\n"
    f"1,{E},04-Mar-2026 10:26:40.100 AM,-55.5,1,2,GEN2,915250,90",
    "123rfid": "INVENTORY SUMMARY\nUNIQUE COUNT:,1\nTOTAL COUNT:,1\n\n"
    f"TAG ID,COUNT,RSSI,PHASE,CHANNEL,ANTENNA,LAST SEEN\n{E},1,-55.5,90,915.25,2,{ISO}",
    "shouted": "EPCHEX|ANTENNAPORT|PEAKRSSICDBM|PHASEDEG|FREQMHZ|TIMESTAMP\n"
    f"{E}|2|-5550|90|915.25|{S}",
    "by hand": "Tag test, hall 2\n\nDate;Time;Tag;Ant.;Signal strength;Phase (°);Freq.\n"
    f"2026-03-04;10:26:40,1;{E};Antenna 2;\u221255,5 dBm;90°;915,25 MHz",
    "unknown words": "my_epc\tlab_time\tmux_port\tsmoothed_rssi\tcal_phase_rad\tlo_freq_hz\n"
    f"{E}\t{S}\tANT2\t-555\t1.5708\t915250000",
    "spaces": f"time  epc  ant  rssi  phase  freq\n{S}  {E}  2  -55.5  90  915.25\n",
    "r700 stream": json.dumps({"timestamp": ISO, "inventoryStatusEvent": {"status": "running"}})
    + "\n\ndata: "
    + json.dumps({"timestamp": ISO, "tagInventoryEvent": {"epc": "4oARYGAAAgVMwglv", **R700}}),
    "zebra array": json.dumps([{"data": ZEBRA, "timestamp": ISO, "type": "SIMPLE"}], indent=1),
    "batch": json.dumps(
        {"timestamp": S + 5, "tag_reads": [ZEBRA | {"firstSeenTimestamp": round(S * 1e6)}]}
    ),
    "alien text": f"#Alien RFID Reader Auto Notification Message\nTag:{E[:4]} {E[4:]}, "
    "Disc:2026/03/04 10:26:40.100, Count:1, Ant:2, RSSI:-55.5, Freq:915.25, Phase:90\n#End",
    "key=value": f"time={ISO} epc={E} ant=2 rssi=-55.5 phase=90 freq=915250",
    "alien xml": f'<?xml version="1.0"?>\n<Alien-RFID-Tag-List><Alien-RFID-Tag><TagID>{E}</TagID>'
    "<DiscoveryTime>2026/03/04 10:26:40.100</DiscoveryTime><Antenna>2</Antenna><RSSI>-55.5</RSSI>"
    "<Phase>90</Phase><Frequency>915.25</Frequency></Alien-RFID-Tag></Alien-RFID-Tag-List>",
    "sllurp inventory": "INFO: connected\n2026-03-04 10:26:45 INFO: saw tag(s): [{'AntennaID': 2,\n"
    f"  'EPC': b'{E.lower()}', 'ImpinjPeakRSSI': -5550, 'ImpinjRFPhaseAngle': 1024,\n"
    f"  'Frequency': 915250, 'LastSeenTimestampUTC': {S * 1e6:.0f}}}]\nINFO: no tags seen\n",
}
