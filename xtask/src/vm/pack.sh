# Makes kernel and initramfs from kernel.deb, in the current directory. $1 is a static busybox.
set -eu
busybox=$1

# The guest loads these when it first needs them. One that a kernel has built in is not in its package.
MODULES='
    drivers/net/bonding drivers/net/dummy.ko* drivers/net/macvlan.ko* drivers/net/veth.ko* drivers/net/vrf.ko*
    drivers/net/vxlan
    net/802 net/8021q net/bridge net/llc net/mpls net/sched net/tls net/xfrm net/ipv4 net/ipv6 net/netfilter
    drivers/virtio drivers/net/virtio_net.ko* drivers/net/net_failover.ko* net/core/failover.ko* lib/dim
    drivers/net/ethernet/intel/e1000e drivers/ptp/ptp.ko* drivers/pps/pps_core.ko* drivers/net/vmxnet3
    crypto/crc32c_generic.ko* lib/libcrc32c.ko*'

rm -rf package root
dpkg-deb --extract kernel.deb package

# An emulated processor takes seconds over xz, and QEMU can boot what is inside.
cp package/boot/vmlinuz-* kernel
if grep -q ^CONFIG_KERNEL_XZ=y package/boot/config-* && grep -q ^CONFIG_PVH=y package/boot/config-*; then
    offset=$(LC_ALL=C grep -abo "$(printf '\3757zXZ')" kernel | head -n 1 | cut -d: -f1)
    tail -c +$((offset + 1)) package/boot/vmlinuz-* | xz --decompress --single-stream > kernel
fi

release=$(basename package/boot/vmlinuz-* | cut -d- -f2-)
modules=$PWD/root/lib/modules/$release
mkdir -p "$modules" root/bin root/sbin
(
    cd package/lib/modules/"$release" 2>/dev/null || cd package/usr/lib/modules/"$release"
    cp modules.builtin "$modules"
    cd kernel
    for path in $MODULES; do
        if [ -e "$path" ]; then cp -r --parents "$path" "$modules"; fi
    done
)
find root -name '*.ko.xz' -exec unxz {} +
"$busybox" depmod -b root "$release"

cp "$busybox" root/bin/busybox
ln -s ../bin/busybox root/sbin/modprobe
(cd root && find . | "$busybox" cpio -o -H newc -R 0:0) > initramfs
rm -rf package root
