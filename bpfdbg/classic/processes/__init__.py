"""Classic filters taken from Linux processes. Start at `running` or at `command`.

running     the filters that a process has now
threads     a thread's seccomp filters, through ptrace
sockets     a socket's filter, and the attach point that its kind stands for
stacking    a thread's seccomp filters as one program
explaining  `why` for such a program
command     the last filter that a command attaches, through strace
source      such a filter as a loaded program, which knows where it runs
libc        the calls that Python lacks
"""
