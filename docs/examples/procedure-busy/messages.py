from mcx.extension import BodyType, Identity, Request, reads


def read_status(root, report):
    if root.text not in ("busy", "free"):
        report.add("error", "status", root, "<status> must hold busy or free", STATUS.clause)
    return root.text


STATUS = BodyType("application/vnd.example.status+xml", "status", "1", read_status)


class StatusReport(Request, frozen=True, kw_only=True):
    LABEL = "MESSAGE status report"

    public_id: Identity
    user_id: Identity
    status: str

    def owner(self):
        return self.user_id

    def bodies(self, service):
        return [(STATUS.media_type, f"<status>{self.status}</status>".encode())]


@reads("MESSAGE")
def read_report(request):
    if status := request.bodies.get(STATUS):
        return request.build(StatusReport, public_id=request.public_id, status=status)
    return None
