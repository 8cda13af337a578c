# Builds a root in memory and becomes its systemd. It is the first process of new PID, mount, cgroup, UTS and IPC
# namespaces. $1 is an empty directory, and $2 holds unpacked packages that this machine lacks.
set -eu
[ $$ = 1 ]
extra=$2

mount -t tmpfs -o mode=755 root "$1"
cd "$1"
mkdir -p dev etc home proc root run sys tmp usr var .old
chmod 1777 tmp
for name in bin lib lib64 sbin; do ln -s "usr/$name" "$name"; done

# The host reads this machine's programs and settings, and what it writes stays in memory.
for name in etc usr var; do
    mkdir -p ".layers/$name/upper" ".layers/$name/work"
    lower=/$name
    if [ -d "$extra/$name" ]; then lower=$lower:$extra/$name; fi
    mount -t overlay -o "lowerdir=$lower,upperdir=.layers/$name/upper,workdir=.layers/$name/work" overlay "$name"
done

# Of the machine's units it keeps only these, since others would set up the kernel, which is shared.
mkdir .units
(cd usr/lib/systemd/system && cp -P ./*.target systemd-journald.service systemd-journald.socket \
    systemd-journald-dev-log.socket "$OLDPWD/.units")
mount --bind .units usr/lib/systemd/system
for hidden in etc/systemd etc/ssh etc/sudoers.d etc/dpkg usr/local usr/lib/systemd/system-generators var/log var/tmp; do
    if [ -d "$hidden" ]; then mount -t tmpfs -o mode=755 empty "$hidden"; fi
done
mkdir -p etc/systemd/system/multi-user.target.wants
ln -s /usr/lib/systemd/system/systemd-journald.service etc/systemd/system/multi-user.target.wants

mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 dev dev
for device in full null random tty urandom zero; do cp -a "/dev/$device" dev; done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx

pivot_root . .old
umount --lazy /.old
mount --make-rshared /

# From here on, no path leads to this machine's own files.
rm -rf /etc/tte /etc/resolv.conf /etc/hosts /etc/hostname /usr/sbin/policy-rc.d
echo router > /etc/hostname
echo '127.0.0.1 localhost router' > /etc/hosts
exec env -i container=tte-lab setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-syslog \
    /usr/lib/systemd/systemd --unit=multi-user.target
