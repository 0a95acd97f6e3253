from .explorer import explore as explore
from .feedback import Feedback as Feedback, check as check
