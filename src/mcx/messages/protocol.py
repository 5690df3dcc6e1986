"""Released names, which proposals import. The messages are in `mcx.messages.base` and in their procedures' folders."""

from typing import TYPE_CHECKING

from mcx.messages.base import *
from mcx.procedures.authorisation.messages import *
from mcx.procedures.migration.messages import *
from mcx.procedures.publication.messages import *
from mcx.procedures.subscription.messages import *

if not TYPE_CHECKING:
    Request = (
        Register | MigrationRegister | PlainRegister | RegisterQuery | Deregister | ServiceLeft | Publish
        | PublishSettings | PublishRefresh | PublishRemoval | Subscribe | Resubscribe | SettingsNotification
        | KeyDownload | MigrationRequest | MigrationResponse | NotifyRequest | Deauthorisation | ListedMessage
        | UnlistedRequest | Undecryptable | Invalid
    )  # fmt: skip
