"""Counting what a rank sends."""


class Counting:
    """A communicator that notes the size of each message that it sends to another rank."""

    def __init__(self, comm):
        self._comm, self.sent = comm, []

    def __getattr__(self, name):
        return getattr(self._comm, name)

    def Isend(self, piece, rank):
        self.sent.append(piece.nbytes)
        return self._comm.Isend(piece, rank)

    def Alltoallw(self, send, receive):
        self.sent += [kind.Get_size() for rank, kind in enumerate(send[-1]) if rank != self._comm.Get_rank()]
        self._comm.Alltoallw(send, receive)
