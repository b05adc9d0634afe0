# A small RAID 5 with one spare, for scripts: time passes only by `clock advance`.

clock pause
drive add 0_0_4..0_0_7 size=1G
group create rg0 level=5 drives=0_0_4..0_0_6
lun create lun0 size=16M group=rg0
