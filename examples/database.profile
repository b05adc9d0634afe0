# Two groups for a database: mirrored flash for its log, and RAID 6 for its tables.
#
#   lunbox up db --profile examples/database.profile

drive add 1_0_0..1_0_4 type=flash size=200G
group create fast level=10 drives=1_0_0..1_0_3    # 1_0_4 is left as a spare
lun create log size=50G group=fast

drive add 2_0_0..2_0_8 type=nl-sas size=4T
group create bulk level=6 drives=2_0_0..2_0_7     # and so is 2_0_8
lun create tables size=10T group=bulk
lun create backup size=10T group=bulk

spares set delay=30s
