# Runs the script $2 with the unpacked packages in $1 laid over this machine's files. It is the first process of new
# PID and mount namespaces, so nothing that it writes or starts outlasts it, except the rules in its network namespace.
set -eu
[ $$ = 1 ]
mount -t tmpfs run /run
for name in etc usr var; do
    mkdir -p "/run/$name/upper" "/run/$name/work" "/run/$name/empty"
    extra=$1/$name
    [ -d "$extra" ] || extra=/run/$name/empty
    mount -t overlay -o "lowerdir=$extra:/$name,upperdir=/run/$name/upper,workdir=/run/$name/work" overlay "/$name"
done
# Some settings and all modules belong to the whole machine.
mount --bind -o ro /proc/sys /proc/sys
export PATH=/usr/sbin:/usr/bin DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/bus
exec setpriv --bounding-set=-sys_module sh -ec "$2"
