module web

// From this version on, listeners are Multipath TCP sockets.
go 1.24
