# Plots what timing.bash has measured. It sets data, back, through and limit.
set terminal svg size 760,520 dynamic font "sans-serif,13" background "white"
set multiplot layout 2,1 margins 0.15,0.97,0.14,0.92 spacing 0,0.06 \
    title "Random 8k writes at depth 16 to RAID 5 on five SAS drives"
set border 3 linecolor "#666666"
set tics nomirror out
set grid ytics linetype 1 linecolor "#e8e8e8"
set key Left reverse
set datafile columnheaders
stats data using 1 nooutput
set xrange [0:ceil(STATS_max)]

set format x ""
set ylabel "Writes a second"
set logscale y
set yrange [100:30000]
set ytics (100, 300, "1,000" 1000, "3,000" 3000, "10,000" 10000)
plot data using 1:2 with lines linewidth 2 linecolor "#1f62b0" title sprintf("Write-back, settling at %d", back), \
    900 dashtype 2 linecolor "#333333" title "The paper's array, 900", \
    through dashtype 4 linewidth 1.5 linecolor "#b35a00" title sprintf("Write-through, %d", through)

set format x "%g"
set xlabel "Seconds"
set ylabel "Dirty pages, MiB"
unset logscale y
set yrange [0:limit * 1.1]
set ytics autofreq limit / 4
set key bottom
plot data using 1:3 with lines linewidth 2 linecolor "#1f62b0" title "Dirty", \
    limit dashtype 2 linecolor "#333333" title "The limit, a quarter of the cache"
